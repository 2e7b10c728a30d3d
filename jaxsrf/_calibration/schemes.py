"""The ways to split a nonlinear fit into linear analyses."""

import abc
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.arrays import as_count, as_floats, safe_sqrt
from .._linalg.inverse_root import inverse_near_identity, inverse_root
from .._linalg.products import dot
from .._states.ensembles import finite_anomalies, member_mean


class Linearized(NamedTuple):
    """The members to analyse, their `S` and `s`, and the share of the data to use."""

    background: Float[Array, "members state"]
    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]
    share: Float[Array, ""]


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
        """The step down to which it iterates, or None if it ends once the data are in."""
        return None

    @abc.abstractmethod
    def plan(self, iterations: int | None) -> tuple[tuple[float, ...] | None, int]:
        """The factors of R, unless they are chosen on the way, and the most analyses."""

    @abc.abstractmethod
    def linearize(
        self, prior: Array, now: Linearized, used: Float[Array, ""], is_kalman: bool
    ) -> Linearized:
        """The next problem. `now.share` is that of the data in all, and `used` so far.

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
        self, prior: Array, now: Linearized, used: Array, is_kalman: bool
    ) -> Linearized:
        (members, size), now = prior.shape, now._replace(share=now.share - used)
        if not (self.regress and is_kalman and size < members - 1):
            return now
        S = _regressed(finite_anomalies(now.background), now)
        both = _whitened(jnp.vstack([S, now.s]), (now.S - S) * safe_sqrt(now.share))
        return now._replace(S=both[:-1], s=both[-1])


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
        self, prior: Array, now: Linearized, used: Array, is_kalman: bool
    ) -> Linearized:
        S = _regressed(prior - member_mean(now.background), now)
        shift = member_mean(S)
        return Linearized(prior, S - shift, now.s - shift * (len(S) - 1) ** 0.5, now.share)


def standardized(
    rows: Float[Array, "count state"], ensemble: Float[Array, "members state"]
) -> tuple[Float[Array, "count state"], Float[Array, "state members"]]:
    """Factors of the least weights on the ensemble's anomalies that best give each row."""
    X = finite_anomalies(ensemble)
    spread = safe_sqrt(jnp.sum(X**2, axis=0))
    scale = jnp.where(spread > 0, 1 / jnp.where(spread > 0, spread, 1), 0)
    inverse = jnp.linalg.pinv(X * scale, rtol=float(jnp.finfo(X.dtype).eps) ** 0.6)
    return jnp.nan_to_num(rows) * scale, inverse


def _regressed(rows: Float[Array, "count state"], now: Linearized) -> Array:
    """`S` for these anomalies, by its regression on the members."""
    factors = *standardized(rows, now.background), now.S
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
