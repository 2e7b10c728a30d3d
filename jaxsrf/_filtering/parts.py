"""The parts of a filter, as the compiled cycle sees them."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from .._base.ensembles import Ensemble, Layout, State
from .._base.leaves import Checked, tunable
from .._base.ranges import Variance
from .._inflation.base import AbstractInflation
from .._kernel.iteration import AbstractIteration
from .._localization.localization import Localization
from .._observations.quality import AbstractQualityControl
from .._transforms.base import AbstractTransform
from .bounds import Space
from .model_noise import AbstractModelNoise

Model = Callable[[State, Any, Any, Any], State]


class AbstractFilter(Checked):
    """The fields of `EnsembleFilter`, which is built on the functions that read them."""

    model: Model | None
    transform: AbstractTransform
    inflation: Any
    localization: Localization | None
    model_noise: AbstractModelNoise | None
    quality_control: AbstractQualityControl | None
    bounds: Any
    iterate: AbstractIteration | None
    R_scale: Array = tunable(Variance())

    @property
    def _inflations(self) -> tuple[AbstractInflation, ...]:
        if self.inflation is None:
            return ()
        return self.inflation if isinstance(self.inflation, tuple) else (self.inflation,)

    def _first_carry(self, layout: Layout) -> Any:
        """What the inflation carries at the start, in the structure of `inflation`."""
        carries = tuple(part._init(layout.size, layout.dtype) for part in self._inflations)
        return carries if isinstance(self.inflation, tuple) else next(iter(carries), None)

    def _space(self, ensemble: Ensemble) -> Space:
        return Space(Layout.of(ensemble), self.bounds)
