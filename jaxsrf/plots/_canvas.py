"""The axes, colours and lettering that all plots share."""

from typing import TYPE_CHECKING, Any

from .._inputs.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito (2008), whose colours stay apart under each colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#6E6E6E"
SERIES = BLUE, GREEN, PURPLE, ORANGE, SKY, VERMILION


def matplotlib(module: str = "") -> Any:
    """Matplotlib, or one of its modules."""
    return import_extra(f"matplotlib.{module}".rstrip("."), "plots")


def as_axes(ax: "Axes | None", size: tuple[float, float] = (7.5, 3.4)) -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is None:
        ax = matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, or None, but is a {type(ax).__name__}."
        )
    return ax


def plain(text: Any) -> str:
    """Text that is drawn as written, though two dollar signs would start mathematics."""
    parsed = matplotlib().rcParams["text.parse_math"]
    return str(text).replace("$", r"\$") if parsed else str(text)


def legend_above(ax: "Axes") -> None:
    """A legend above the axes, where it hides no data."""
    count = len(ax.get_legend_handles_labels()[1])
    columns = count if count <= 4 else 3
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.6,
    )


def check_kind(value: Any, kinds: Any, name: str, expected: str) -> None:
    """Raise unless a plot was given the kind of result that it draws."""
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be {expected}, but is a {type(value).__name__}.")
