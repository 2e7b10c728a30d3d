"""Gaussian noise on the state, given as variances or as a covariance."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..ensembles import Layout
from ..inputs import concrete, safe_sqrt
from ..random import member_normals
from .lapack import cholesky
from .products import dot, identity_like


def is_covariance(variance: Any) -> bool:
    """Whether this is one matrix. Variances of a field come flat, or in a pytree."""
    return eqx.is_array(variance) and variance.ndim == 2


def check_covariance(variance: Any, name: str) -> None:
    """Raise if a concrete matrix is not symmetric and positive semi-definite."""
    if not is_covariance(variance):
        return
    if variance.shape[0] != variance.shape[1]:
        raise ValueError(
            f"{name} has shape {variance.shape}, but a matrix must be a square "
            "covariance. Flatten the variances of a field."
        )
    known = concrete(variance)
    if known is None:
        return
    scale = np.sqrt(np.where(np.diag(known) > 0, np.diag(known), 1))
    correlation = known / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > 1e-5:
        raise ValueError(f"{name} is not symmetric, but a matrix must be a covariance.")
    least = np.linalg.eigvalsh(correlation).min()
    if least < -_jitter(known) / 2 or (np.diag(known) < 0).any():
        raise ValueError(
            f"{name} is not positive semi-definite: it has an eigenvalue of "
            f"{np.linalg.eigvalsh(known).min():.3g}."
        )


def _jitter(covariance: Any) -> float:
    """What lets a Cholesky factorization pass over a singular correlation matrix."""
    return float(16 * len(covariance) * np.finfo(covariance.dtype).eps)


def noise_root(variance: Any, layout: Layout, name: str) -> Float[Array, "state ..."]:
    """Standard deviations `(n,)`, or a matrix L with LLᵀ equal to the covariance."""
    if not is_covariance(variance):
        return safe_sqrt(layout.per_variable(variance, name, 0))
    if len(layout.shapes) > 1 and layout.dynamic_size != np.prod(layout.shapes[0]):
        raise ValueError(
            f"{name} is a covariance, but the state has several leaves, whose order is "
            "JAX's. Pass variances in the structure of one member."
        )
    if len(variance) != layout.dynamic_size:
        raise ValueError(
            f"{name} is a {len(variance)} × {len(variance)} covariance, but the state "
            f"has {layout.dynamic_size} variables."
        )
    deviations = safe_sqrt(jnp.diag(variance))
    scale = jnp.where(deviations > 0, deviations, 1)
    correlation = variance / jnp.outer(scale, scale)
    root, _ = cholesky(correlation + _jitter(variance) * identity_like(variance))
    return jnp.pad(deviations[:, None] * root, (0, layout.size - layout.dynamic_size))


def sample(
    variance: Any, layout: Layout, members: int, key: PRNGKeyArray, name: str
) -> Float[Array, "members state"]:
    """An independent draw for each member."""
    root = noise_root(variance, layout, name)
    normals = member_normals(key, members, layout.size, layout.dtype)
    return dot(normals, root.T) if root.ndim == 2 else normals * root
