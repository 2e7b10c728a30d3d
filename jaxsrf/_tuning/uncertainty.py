"""Standard errors of tuned parameters, from the curvature of the likelihood."""

import jax
import numpy as np

from .. import losses
from .._kernel.localization import is_localized
from .._parameters.leaves import parts_of
from .._quality_control import AbstractQualityControl
from .windows import Windows


def standard_errors(
    windows: Windows | None, free: np.ndarray, is_record: bool
) -> dict[str, np.ndarray]:
    """Invert the Hessian at `free`, and carry it to natural units by the delta method."""
    if windows is None:
        raise ValueError("Standard errors need a derivative, but this filter has none.")
    objective = windows.objective
    filt, coordinates, stop = objective.job.filt, objective.coordinates, windows.rows.stop
    obstacles = {
        "the experiment is a Twin, whose data are endless": not is_record,
        "the loss is not innovation_nll": objective.loss is not losses.innovation_nll,
        "a localized filter's score ignores covariances": is_localized(filt),
        "quality control reweights the observations": parts_of(
            filt, AbstractQualityControl
        ),
        "there are more parameters than observations": len(free)
        > stop * objective.job.plan.feed.width,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise ValueError(
            f"Standard errors need a true likelihood's Hessian, but {obstacle}."
        )
    whole = Windows(objective, windows.rows, windows.most and stop)
    # Central differences of the exact gradient serve models with no second derivative.
    step = float(np.finfo(objective.layout.dtype).eps) ** (1 / 3)
    above, below = (
        np.array(
            [
                whole.run(free + sign * x, stop)[1].mean(axis=0)
                for x in step * np.eye(len(free))
            ]
        )
        for sign in (1, -1)
    )
    hessian, gradient = (above - below) / (2 * step), (above[0] + below[0]) / 2
    hessian = (hessian + hessian.T) / 2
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
