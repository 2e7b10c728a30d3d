"""Standard errors from the Hessian of a record's likelihood."""

import copy

import jax
import numpy as np

from ... import losses
from ..._base.parameters import parts_of
from ..._kernel.interfaces import AbstractQualityControl, is_localized
from .training import Training


def standard_errors(
    training: Training, params: np.ndarray, has_margin: bool
) -> dict[str, np.ndarray]:
    """Invert the Hessian at the peak, and carry it to natural units by the delta method."""
    if training.obstacle:
        raise ValueError("Standard errors need a derivative, but this filter has none.")
    filt, coordinates, stop = training.filt, training.coordinates, training.rows.stop
    obstacles = {
        "the experiment is a Twin, whose data are endless": not training.is_record,
        "the loss is not innovation_nll": training.loss is not losses.innovation_nll,
        "a localized filter's score ignores covariances": is_localized(filt),
        "quality control reweights the observations": parts_of(
            filt, AbstractQualityControl
        ),
        "there are more parameters than observations": len(params)
        > stop * training.job.source.width,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise ValueError(
            f"Standard errors need a true likelihood's Hessian, but {obstacle}."
        )
    whole = copy.copy(training)
    whole.window = stop
    gradient, covariance = _at(whole, params)
    if has_margin:  # which a step of Newton's method takes away
        gradient, covariance = _at(whole, params := params - covariance @ gradient)
    if (distance := np.sqrt(gradient @ covariance @ gradient)) > 1:
        raise ValueError(
            f"The likelihood's peak is about {distance:.1f} standard errors from the tuned "
            "values. Tune again from them, with more steps or a longer window."
        )
    slopes = map(np.asarray, jax.jacfwd(coordinates.values)(params))
    return {
        name: np.sqrt(np.einsum("...i,ij,...j->...", slope, covariance, slope))
        for name, slope in zip(coordinates.names, slopes, strict=True)
    }


def _at(training: Training, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient over the whole record, and the inverse of the Hessian."""

    def gradient(point: np.ndarray) -> np.ndarray:
        found, _ = training.run(
            training.start(), point, training.rows.stop, training.rows.start
        )
        return np.asarray(found.gradient.mean(axis=0))

    # Central differences of the exact gradient serve models with no second derivative.
    step = float(np.finfo(training.job.layout.dtype).eps) ** (1 / 3)
    above, below = (
        np.array([gradient(params + sign * x) for x in step * np.eye(len(params))])
        for sign in (1, -1)
    )
    hessian = (above - below + (above - below).T) / (4 * step)
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).min() <= 0:
        raise ValueError(
            "The likelihood's Hessian is not positive definite. Tuning has not reached a "
            "peak, the record does not identify every parameter, or chaos has swamped it."
        )
    return (above[0] + below[0]) / 2, np.linalg.inv(hessian)
