"""`check_transform` judges the built-in transforms, and catches the classic mistakes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._base.inputs import x64_mode
from tests.support.kalman import kalman_update
from tests.support.transforms import each


class Users(srf.AbstractTransform):
    """Kalman's weights times `trust`, and `root` of the square root condition."""

    root: Callable = eqx.field(static=True)
    trust: float = 1.0

    def solve(self, problem, key):
        S, s = problem.S, problem.s
        square = jnp.linalg.inv(jnp.eye(len(S)) + S @ S.T)
        return self.trust * square @ S @ s, self.root(square, problem.X)


def by_eigh(square, X):
    values, C = jnp.linalg.eigh(square)
    return C * jnp.sqrt(values) @ C.T


def frozen(square, X):
    return jax.lax.stop_gradient(by_eigh(square, X))


def by_cholesky(square, X):
    return jnp.linalg.cholesky(square).T


def indefinite(square, X):
    # Mirror one direction of the unobserved space that lies askew to the vector of ones.
    values, C = jnp.linalg.eigh(square)
    mirror = C[:, -1] + C[:, -2] * (values[-2] > 1 - 1e-12)
    mirror /= jnp.linalg.norm(mirror)
    return by_eigh(square, X) - 2 * jnp.outer(mirror, mirror)


def thin_adjustment(square, X):
    W = jnp.linalg.svd(X, full_matrices=False)[0]
    return W @ W.T @ by_eigh(square, X)


def sorted_adjustment(square, X):
    W, G, _ = jnp.linalg.svd(X)
    kept = jnp.pad(1e-12 * G[0] < G, (0, len(X) - len(G)))
    values, C = jnp.linalg.eigh(square)
    return (W * kept) @ (C * jnp.sqrt(values)).T


def by_while_loop(square, X):
    def step(carry):
        return carry[0] + 1, (carry[1] + jnp.linalg.solve(carry[1], square)) / 2

    return jax.lax.while_loop(lambda c: c[0] < 3, step, (0, jnp.eye(len(X))))[1]


def verdicts(report):
    return report.unbiased, report.square_root, report.differentiable


@pytest.mark.slow
@each()
def test_built_in_transforms_get_their_verdicts(entry, key):
    report = srf.check_transform(entry.transform, key=key)
    assert verdicts(report) == (entry.unbiased, entry.square_root, entry.smooth), report


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        pytest.param(Users(by_eigh), (True, True, False), id="eigh"),
        pytest.param(Users(frozen), (True, True, False), id="zero-derivative"),
        pytest.param(Users(indefinite), (False, True, False), id="indefinite"),
        pytest.param(
            Users(lambda *x: 1.01 * by_eigh(*x)), (True, False, False), id="one-percent"
        ),
        pytest.param(Users(by_eigh, 0.99), (False, True, False), id="wrong-weights"),
        pytest.param(Users(thin_adjustment), (True, True, False), id="root-on-the-range"),
    ],
)
def test_a_users_mistakes_are_told_apart(transform, expected, key):
    report = srf.check_transform(transform, key=key)
    assert verdicts(report) == expected, report


def test_an_eakf_that_only_sorts_its_eigenvalues_is_no_square_root(key):
    assert not srf.check_transform(Users(sorted_adjustment), key=key).square_root


def test_a_cholesky_root_is_caught_with_an_input_that_shows_its_bias():
    with x64_mode(False):
        report = srf.check_transform(Users(by_cholesky))
        assert not jax.config.jax_enable_x64
    assert verdicts(report) == (False, True, True)
    assert report.residuals["unbiased"] > 0.01
    assert report.residuals["square_root"] < 1e-10
    assert report.broken_by["square_root"] is None

    name, *inputs = case = report.broken_by["unbiased"]
    members = srf.analysis(*inputs[:3], Users(by_cholesky), observe=case.observe)
    assert np.linalg.norm(np.mean(members, axis=0) - kalman_update(*inputs)[0]) > 0.01
    for text in str(report), repr(report), report._repr_html_():
        assert name in text
        assert "do not sum to zero" in text


def test_a_missing_reverse_mode_is_reported_and_not_raised(key):
    report = srf.check_transform(Users(by_while_loop), key=key)
    assert not report.differentiable
    assert "while_loop" in str(report)


def test_bad_arguments_and_bad_shapes_are_named(key):
    with pytest.raises(TypeError, match="Add parentheses"):
        srf.check_transform(srf.ETKF, key=key)
    with pytest.raises(TypeError, match="key must be"):
        srf.check_transform(srf.ETKF(), key=0)
    with pytest.raises(ValueError, match="Users returned w and T of shapes"):
        srf.check_transform(Users(lambda square, X: X), key=key)
