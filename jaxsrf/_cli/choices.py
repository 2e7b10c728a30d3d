"""What the shared options say about an experiment and its filter."""

import dataclasses
from collections.abc import Sequence
from typing import Any, final


@final
@dataclasses.dataclass(frozen=True)
class Choices:
    """The values of `setup_options`."""

    source: str
    cycles: int | None = None
    rotate: bool = False
    half_width: float | None = None
    model_noise: Sequence[float] | None = None
    quality_control: str | None = None
    constant_inflation: float | None = None
    # The rest describe a record and its model.
    model: str | None = None
    deviation: Sequence[float] | None = None
    variance: Sequence[float] | None = None
    relative_deviation: Sequence[float] | None = None
    inputs: Sequence[str] | None = None
    withhold: Sequence[str] | None = None
    log_scale: bool = False
    time: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    time_unit: str | None = None
    fill_value: Sequence[str] | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sort: bool = False
    header: int | None = None
    encoding: str | None = None
    date_format: str | None = None
    time_zone: str | int | None = None
    sheet: str | int | None = None
    variable: str | int | None = None
    burn_in: int | None = None
    observe: Sequence[str] | None = None
    initial: Sequence[tuple[str, Any]] = ()
    constant: Sequence[tuple[str, Any]] = ()
    max_step: float | None = None

    def refuse_record_options(self) -> None:
        """Raise if an option would be ignored, since SOURCE is no record."""
        fields = dataclasses.fields(self)
        for field in fields[[field.name for field in fields].index("model") :]:
            if getattr(self, field.name) != field.default:
                raise ValueError(
                    f"--{field.name.replace('_', '-')} describes a record file, but "
                    f"{self.source} is a whole experiment."
                )
