"""The ways to split a nonlinear fit into linear analyses."""

import abc
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.ensembles import finite_anomalies, member_mean, root_sum_squares
from ..._base.inputs import as_count, as_floats, safe_sqrt
from ..._base.linalg.inverse_root import inverse_near_identity, inverse_root
from ..._base.linalg.products import dot


def _as_tempering(factors: Any) -> tuple[float, ...] | None:
    if factors is None:
        return None
    array = np.asarray(as_floats(factors, "tempering"), np.float64)
    if array.ndim != 1 or not array.size or not np.all((array > 0) & (array < np.inf)):
        raise ValueError(
            f"tempering must list a positive factor for each round, but is {factors!r}."
        )
    return tuple(array.tolist())


class AbstractScheme(eqx.Module):
    """Brings the data in by shares, over several rounds of running the model."""

    tempering: tuple[float, ...] | None = eqx.field(
        default=None, static=True, converter=_as_tempering
    )
    most_rounds: int = eqx.field(
        default=40,
        static=True,
        kw_only=True,
        converter=lambda x: as_count(x, "most_rounds"),
    )

    @property
    def last_step(self) -> float | None:
        """The step down to which it iterates, analysing the prior in every round.

        With None, each round analyses the latest members with a new share of the data.
        """
        return None

    @abc.abstractmethod
    def plan(self, iterations: int | None) -> tuple[tuple[float, ...] | None, int]:
        """The factors of R, unless they are chosen on the way, and the most analyses."""

    @abc.abstractmethod
    def linearize(
        self, background: Array, latest: Array, S: Array, s: Array, is_kalman: bool
    ) -> tuple[Array, Array]:
        """`S` and `s` for the members to analyse, from those of the latest members.

        `is_kalman` says whether a global analysis with the Kalman gain will solve it.
        """


@final
class ESMDA(AbstractScheme):
    """Analyse the latest members in each round, with R times a factor (ES-MDA).

    The factors' inverses sum to one, so that the data count once in all (Emerick and
    Reynolds 2013).

    Attributes:
        tempering: the factors, which are scaled to that sum. By default they follow from
            the members' misfits (Iglesias and Yang 2021).
        most_rounds: the round in which such a choice takes whatever is left, and warns.
        regress: with fewer parameters than members, regress the predictions on them, and
            add what is left to R. Each round then has the same mean and covariance, but no
            outlier comes to carry the spread. It needs a global Kalman transform.
    """

    regress: bool = eqx.field(default=True, static=True, kw_only=True)

    def plan(self, iterations: int | None) -> tuple[tuple[float, ...] | None, int]:
        factors = self.tempering or (None if iterations is None else (1.0,) * iterations)
        if factors is not None and iterations not in (None, len(factors)):
            raise ValueError(
                f"iterations is {iterations}, but tempering has {len(factors)} factors."
            )
        return factors, self.most_rounds if factors is None else len(factors)

    def linearize(
        self, background: Array, latest: Array, S: Array, s: Array, is_kalman: bool
    ) -> tuple[Array, Array]:
        members, size = latest.shape
        if not (self.regress and is_kalman and size < members - 1):
            return S, s
        linear = _regressed(finite_anomalies(latest), latest, S)
        both = _whitened(jnp.vstack([linear, s]), S - linear)
        return both[:-1], both[-1]


@final
class IES(AbstractScheme):
    """The iterative ensemble smoother: Gauss–Newton steps that each analyse the prior.

    The model is regressed on the latest members, in ensemble space (Raanes, Stordal and
    Evensen 2019). The data come in as under `ESMDA`. After that, a step that is no shorter
    than the last halves all that follow. With `iterations` and no `tempering`, every round
    uses all the data.

    Attributes:
        tempering: as in `ESMDA`.
        most_rounds: where it stops with a warning, if it has not converged.
        tolerance: it has converged when a step would move the members by fewer standard
            deviations than this.
    """

    tolerance: float = eqx.field(default=0.05, static=True, kw_only=True)

    @property
    def last_step(self) -> float:
        return self.tolerance

    def __check_init__(self) -> None:
        if not (isinstance(self.tolerance, int | float) and self.tolerance > 0):
            raise ValueError(
                f"tolerance must be a positive number, but is {self.tolerance}."
            )

    def plan(self, iterations: int | None) -> tuple[tuple[float, ...] | None, int]:
        factors = self.tempering or (None if iterations is None else (1.0,))
        if len(factors or ()) > (most := iterations or self.most_rounds):
            raise ValueError(
                f"tempering has {len(factors or ())} factors, but there are at most {most} "
                "rounds."
            )
        return factors, most

    def linearize(
        self, background: Array, latest: Array, S: Array, s: Array, is_kalman: bool
    ) -> tuple[Array, Array]:
        S = _regressed(background - member_mean(latest), latest, S)
        shift = member_mean(S)
        return S - shift, s - shift * (len(S) - 1) ** 0.5


def standardized(
    rows: Float[Array, "count state"], ensemble: Float[Array, "members state"]
) -> tuple[Float[Array, "count state"], Float[Array, "state members"]]:
    """Factors of the least weights on the ensemble's anomalies that best give each row."""
    X = finite_anomalies(ensemble)
    spread = root_sum_squares(X)
    scale = jnp.where(spread > 0, 1 / jnp.where(spread > 0, spread, 1), 0)
    inverse = jnp.linalg.pinv(X * scale, rtol=float(jnp.finfo(X.dtype).eps) ** 0.6)
    return jnp.nan_to_num(rows) * scale, inverse


def _regressed(rows: Float[Array, "count state"], latest: Array, S: Array) -> Array:
    """`S` for these anomalies, by its regression on the members."""
    factors = *standardized(rows, latest), S
    return jnp.linalg.multi_dot(factors, precision=jax.lax.Precision.HIGHEST)


def _whitened(rows: Float[Array, "count obs"], A: Float[Array, "members obs"]) -> Array:
    """The rows times (I + AᵀA)^-½, found in the smaller of the two spaces."""
    if A.shape[1] <= len(A):
        return dot(rows, inverse_root(A.T)[0])
    Z, ZA = inverse_root(A)
    return rows - dot(dot(dot(rows, ZA.T), inverse_near_identity(Z)), ZA)


def next_share(misfits: Array, alive: Array, count: Array) -> Float[Array, ""]:
    """How much more of the data the members can take (Iglesias and Yang 2021).

    With Φ half of each member's χ² over p observations, it is the greater of
    p / (2 mean Φ) and √(p / (2 var Φ)).
    """
    halves, tiny = misfits / 2, jnp.finfo(misfits.dtype).eps
    mean, variance = halves.mean(where=alive), halves.var(where=alive, ddof=1)
    return jnp.maximum(count / 2 / (mean + tiny), safe_sqrt(count / 2 / (variance + tiny)))
