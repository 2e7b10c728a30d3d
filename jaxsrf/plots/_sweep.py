"""A sweep as a heat map."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._studies.sweep import Sweep
from ._canvas import ORANGE, as_axes, check_kind, legend_above, matplotlib, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LETTERED = 12  # cells along a side, past which their numbers would overlap


class _Side(NamedTuple):
    name: str
    ticks: list[str]


def sweep(
    result: Sweep,
    score: str | None = None,
    *,
    members: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a score's mean at each point of a sweep.

    A cell is hatched if any realization diverged, and then says what share did. Its mean
    leaves those out, and it is grey if none is left. The best sound cell is boxed.

    Args:
        result: what `srf.sweep` returned. At most two of its axes may have several
            values, counting the ensemble size.
        score: any scalar score; by default the error, or for a `Record` the likelihood.
        members: draw only this ensemble size.
        ax: where to draw.
    """
    check_kind(result, Sweep, "result", "what srf.sweep returned")
    score = score or result._score
    means, lost, (rows, columns) = _grid(result, score, members)
    ax = as_axes(ax, (7.5, float(np.clip(1.5 + 0.5 * len(rows.ticks), 2.4, 6))))

    # Dark is good, whichever way the score runs.
    shades = "cividis_r" if score == "log_likelihood" else "cividis"
    colours = matplotlib().colormaps[shades].with_extremes(bad="#DDDDDD")
    image = ax.imshow(means, cmap=colours, origin="lower", aspect="auto")
    if not np.isnan(means).all():
        ax.figure.colorbar(image, ax=ax, label=plain(score))
    box = matplotlib("patches").Rectangle
    for (row, column), mean in np.ndenumerate(means):
        shade = colours(image.norm(mean)) if np.isfinite(mean) else colours.get_bad()
        ink = "white" if np.dot(shade[:3], [0.3, 0.6, 0.1]) < 0.5 else "black"
        lines = [f"{mean:#.3g}".rstrip(".")] if np.isfinite(mean) else []
        if lost[row, column]:
            corner = column - 0.5, row - 0.5
            ax.add_patch(box(corner, 1, 1, fill=False, hatch="///", lw=0, ec="#888888"))
            lines.append(f"{100 * lost[row, column]:.3g}%")
        if max(means.shape) <= _MOST_LETTERED:
            ax.text(
                column, row, "\n".join(lines), color=ink, ha="center", va="center",
                fontsize="small", bbox={"fc": shade, "lw": 0, "pad": 1},
            )  # fmt: skip
    if lost.any():
        ax.patches[-1].set_label("some diverged (%)")
    sound = np.where(lost > 0, np.nan, means if score == "rmse" else -means)
    if score == result._score and not (result._varies_experiment or np.isnan(sound).all()):
        row, column = divmod(int(np.nanargmin(sound)), sound.shape[1])
        corner = column - 0.47, row - 0.47
        ax.add_patch(box(corner, 0.94, 0.94, fill=False, ec=ORANGE, lw=2, label="best"))
    for axis, side in (ax.xaxis, columns), (ax.yaxis, rows):
        stride = -(-len(side.ticks) // _MOST_LETTERED)
        axis.set_ticks(range(0, len(side.ticks), stride), side.ticks[::stride])
        axis.set_label_text(plain(side.name))
    if ax.patches:
        legend_above(ax)
    return ax


def _grid(
    result: Sweep, score: str, members: int | None
) -> tuple[np.ndarray, np.ndarray, list[_Side]]:
    """The means and the diverged shares as matrices, with their rows and columns."""
    if members is not None and members not in result.members:
        raise ValueError(f"members is {members}, but the sweep has {result.members}.")
    points = [point for point in result.points if members in (None, point.members)]
    means = np.array([point.study.estimate(score).mean for point in points])
    if means.ndim != 1:
        raise ValueError(
            f"score {score!r} has shape {means.shape[1:]}, but must be a scalar."
        )
    lost = np.array([point.study.diverged.mean() for point in points])

    sides = [_Side("members", [str(m) for m in result.members if members in (None, m)])]
    for name, values in zip(result.names, result.values, strict=True):
        sides.append(_Side(name, [_tick(value) for value in values]))
    while len(sides) > 2:
        single = [side for side in sides if len(side.ticks) == 1]
        if not single:
            raise ValueError(
                f"The sweep varies {[side.name for side in sides]}, but a heat map has two "
                "axes. Pass members= to pick one size, or sweep fewer leaves."
            )
        sides.remove(single[0])
    shape = [len(side.ticks) for side in sides]
    return means.reshape(shape), lost.reshape(shape), sides


def _tick(value: Any) -> str:
    return f"{value:.5g}" if np.ndim(value) == 0 else f"mean\n{np.mean(value):.4g}"
