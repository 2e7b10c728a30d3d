"""Standard errors of tuned parameters, from the curvature of the likelihood."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import losses
from .._kernel.localization import is_localized
from .._parameters.leaves import parts_of
from .._quality_control import AbstractQualityControl
from . import lanes as compiled
from .course import Course
from .lanes import Objective

_MOST_PARAMETERS = 200


def standard_errors(
    objective: Objective, course: Course, free: np.ndarray, is_twin: bool, key: PRNGKeyArray
) -> dict[str, np.ndarray]:
    """Invert the Hessian at `free`, and carry it to natural units by the delta method."""
    filt, coordinates = objective.filt, objective.coordinates
    obstacles = {
        "the experiment is a Twin, whose data are endless": is_twin,
        "the loss is not innovation_nll": objective.loss is not losses.innovation_nll,
        "a localized filter's score ignores covariances": is_localized(filt),
        "quality control reweights the observations": parts_of(
            filt, AbstractQualityControl
        ),
        f"there are over {_MOST_PARAMETERS} parameters": len(free) > _MOST_PARAMETERS,
    }
    for obstacle, holds in obstacles.items():
        if holds:
            raise ValueError(
                f"Standard errors need a true likelihood's Hessian, but {obstacle}."
            )
    lanes = compiled.start(objective, free, key)
    first = np.asarray(course.first)
    hessian, gradient = map(
        np.asarray, compiled.hessian(objective, free, lanes, first, course.stop)
    )
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).min() <= 0:
        raise ValueError(
            "The likelihood's Hessian is not positive definite. Tuning has not reached a "
            "peak, the record does not identify every parameter, or chaos has swamped it."
        )
    covariance = np.linalg.inv(hessian)
    if (distance := np.sqrt(gradient @ covariance @ gradient)) > 1:
        raise ValueError(
            f"The likelihood's peak is about {distance:.1f} standard errors from the tuned "
            "values. Tune again from them, with more steps or a longer window."
        )
    slopes = map(np.asarray, jax.jacfwd(coordinates.values)(free))
    return {
        name: np.sqrt(np.einsum("...i,ij,...j->...", slope, covariance, slope))
        for name, slope in zip(coordinates.names, slopes, strict=True)
    }
