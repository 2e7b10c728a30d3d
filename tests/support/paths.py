"""The same function on the core and in XLA, and an `eigh` ETKF to hold both against."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np


def on_core(function):
    return jax.jit(function)


def in_xla(function):
    """An exported program never calls the core."""
    return lambda *arrays: jax.export.export(jax.jit(function))(*arrays).call(*arrays)


def with_derivatives(function):
    """`(inputs, changes, gradient) -> (value, tangent, cotangent)`."""

    def all_three(inputs, changes, gradient):
        value, tangent = jax.jvp(function, inputs, changes)
        return value, tangent, jax.vjp(function, *inputs)[1](gradient)

    return all_three


@jax.custom_jvp
def inverse_root_by_eigh(A):
    values, vectors = jnp.linalg.eigh(A)
    return (vectors / jnp.sqrt(values)) @ vectors.T


@inverse_root_by_eigh.defjvp
def _by_divided_differences(primals, tangents):
    values, vectors = jnp.linalg.eigh(*primals)
    roots = jnp.sqrt(values)
    divided = -1 / (jnp.outer(roots, roots) * (roots[:, None] + roots))
    change = vectors @ (divided * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return inverse_root_by_eigh(*primals), change


def etkf_by_eigh(members, predicted, obs, precision):
    """The analysis of these members, with each observation's taper over its variance."""
    X, Y = members - members.mean(axis=0), predicted - predicted.mean(axis=0)
    weighted = Y * precision / (len(Y) - 1)
    T = inverse_root_by_eigh(np.eye(len(Y)) + weighted @ Y.T)
    w = T @ T @ weighted @ (obs - predicted.mean(axis=0))
    return members.mean(axis=0) + w @ X + T @ X
