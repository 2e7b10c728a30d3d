"""The space in which a filter computes: the view, without its bounds, as a matrix."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._parameters.ranges import AbstractRange
from .bounds import AbstractProjection, has_bounds, map_bounds, stranded
from .ensembles import Ensemble, Layout, member_mean
from .place import Place
from .view import View, from_view, in_view


class Space(NamedTuple):
    """The way between whole members in natural units and an unbounded matrix."""

    layout: Layout
    view: View | None
    bounds: Any

    @classmethod
    def of(cls, ensemble: Ensemble, view: View | None, bounds: Any = None) -> Self:
        """The space of these members."""
        return cls(Layout.of(in_view(view, ensemble)), view, bounds)

    @property
    def natural(self) -> Self:
        """The same space, in natural units."""
        return self._replace(bounds=None)

    def flatten(self, ensemble: Ensemble) -> Float[Array, "members state"]:
        """The matrix that the analysis, inflation and model noise work on."""
        free = map_bounds(
            self.bounds,
            in_view(self.view, ensemble),
            lambda bound, x: x if bound is None else bound._unconstrain(x),
        )
        return self.layout.flatten(free)

    def unflatten(self, matrix: Float[Array, "members state"], whole: Ensemble) -> Ensemble:
        """Undo `flatten`. What is out of view comes from `whole`."""
        return self._constrained(self.layout.unflatten(matrix), whole, object)

    def project(self, ensemble: Ensemble) -> Ensemble:
        """The members, with those from a model or a user clipped and unwrapped."""
        if not has_bounds(self.bounds, AbstractProjection):
            return ensemble
        return self._constrained(in_view(self.view, ensemble), ensemble, AbstractProjection)

    def _constrained(self, seen: Ensemble, whole: Ensemble, kind: Any) -> Ensemble:
        def constrain(bound: Any, x: Array) -> Array:
            return (
                bound._constrain(x) if bound is not None and isinstance(bound, kind) else x
            )

        return from_view(self.view, whole, map_bounds(self.bounds, seen, constrain))

    def soundness(self, ensemble: Ensemble, masked: Array) -> tuple[Bool[Array, ""], Place]:
        """Whether the matrix is finite wherever it is not masked, and if not, where."""
        matrix = self.flatten(ensemble)
        bad = ~(jnp.isfinite(member_mean(matrix)) | masked)
        return ~bad.any(), Place.of(bad, matrix, self.natural.flatten(ensemble))

    def evenness(self, ensemble: Ensemble) -> tuple[Any, Place | None]:
        """Whether no member is stranded near a bound, and if one is, where."""
        if not has_bounds(self.bounds, AbstractRange):
            return True, None
        far = self.layout.flatten(
            map_bounds(self.bounds, in_view(self.view, ensemble), stranded)
        )
        return ~far.any(), Place.of(far.any(axis=0), far, self.natural.flatten(ensemble))
