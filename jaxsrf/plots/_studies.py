"""Figures of a grid of studies."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._drivers.studies import Cell, Studies, shown_label
from ._canvas import (
    BLUE,
    GREY,
    ORANGE,
    SERIES,
    SKY,
    VERMILION,
    as_axes,
    check_kind,
    legend_above,
    matplotlib,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_MOST_LETTERED = 12  # cells along a side, past which their numbers would overlap
_LOG_RANGE = 5  # scores that span more than this factor get a logarithmic axis
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class _Side(NamedTuple):
    name: str
    ticks: list[str]


def sweep(
    result: Studies,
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
    check_kind(result, Studies, "result", "what srf.sweep returned")
    main = result.cells[0].study.main_score
    score = score or main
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
    problems = [
        x for x in (rows, columns) if x.name.startswith("experiment") and x.ticks[1:]
    ]
    if score == main and not (problems or np.isnan(sound).all()):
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
    result: Studies, score: str, members: int | None
) -> tuple[np.ndarray, np.ndarray, list[_Side]]:
    """The means and the diverged shares as matrices, with their rows and columns."""
    axes = dict(result.axes)
    means = result.on_grid(lambda cell: cell.estimate(score).mean)
    lost = np.nan_to_num(result.on_grid(lambda cell: cell.share_diverged))
    if members is not None:
        if members not in axes["members"]:
            raise ValueError(f"members is {members}, but the sweep has {axes['members']}.")
        where = axes["members"].index(members), list(axes).index("members")
        means, lost, axes["members"] = means.take(*where), lost.take(*where), [members]
    sides = [_Side(name, list(map(_tick, labels))) for name, labels in axes.items()]
    sides[:0] = [_Side("", [""])] * (len(sides) == 1)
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
    return plain(shown_label(value)).replace("mean ", "mean\n")


def benchmark(
    result: Studies, score: str | None = None, *, ax: "Sequence[Axes] | None" = None
) -> "list[Axes]":
    """Draw each cell's mean and 95% interval. Where some diverged, it gives their share.

    Args:
        result: what `srf.benchmark` returned.
        score: any scalar score; by default the error, or for a `Record` the likelihood.
        ax: where to draw: one axes for each experiment.
    """
    check_kind(result, Studies, "result", "what srf.benchmark returned")
    experiments = result.axes.get("experiment", [None])
    count, result = len(experiments), result.best_of_each()
    rows = list(dict.fromkeys((cell.filter, cell.members) for cell in result.cells))
    if ax is None:
        size = 2.2 + 2.4 * count, 1.3 + 0.26 * len(rows)
        ax = matplotlib("pyplot").subplots(1, count, figsize=size, layout="constrained")[1]
    panels = [as_axes(each) for each in np.ravel(np.array(ax, object))]
    if len(panels) != count:
        raise ValueError(f"ax holds {len(panels)} axes, but there are {count} experiments.")
    labels = [plain(name or "") + f" ({size})" * bool(size) for name, size in rows]
    for panel, name in zip(panels, experiments, strict=True):
        _draw(panel, [cell for cell in result.cells if cell.experiment == name], score)
        panel.set_title(plain(name or ""), fontsize="medium", loc="left")
        panel.set_yticks(
            range(len(rows)), labels if panel is panels[0] else [""] * len(rows)
        )
    panels[0].set_ylabel("filter (members)")
    if any(cell.study.diverged.any() for cell in result.cells):
        panels[-1].plot([], "o", color=VERMILION, mfc="white", label="some diverged")
        legend_above(panels[-1])
    return panels


def _draw(ax: "Axes", cells: list[Cell], score: str | None) -> None:
    estimates = [cell.estimate(score) for cell in cells]
    for row, (cell, (mean, _, low, high)) in enumerate(zip(cells, estimates, strict=True)):
        lost = cell.share_diverged
        colour = VERMILION if lost else BLUE
        ax.plot([low, high], [row, row], color=colour, lw=1.2)
        ax.plot(mean, row, "o", ms=4.5, color=colour, mfc="white" if lost else colour)
        if lost:
            ax.text(
                1.02, row, f"{100 * lost:.3g}%", color=colour, fontsize="small",
                va="center", transform=ax.get_yaxis_transform(),
            )  # fmt: skip
    groups = itertools.groupby(enumerate(cells), lambda pair: pair[1].filter)
    for band in [[row for row, _ in group] for _, group in groups][::2]:
        ax.axhspan(band[0] - 0.5, band[-1] + 0.5, color="#F0F0F0", lw=0, zorder=0)
    _log_if_wide(ax.xaxis, [mean for mean, *_ in estimates])
    ax.set_ylim(len(cells) - 0.5, -0.5)
    ax.set_xlabel(plain(score or cells[0].study.main_score))
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#DDDDDD", lw=0.6)
    ax.set_axisbelow(True)


def scores_by_members(
    result: Studies,
    score: str | None = None,
    *,
    experiment: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each filter's score against the ensemble size, with 95% intervals.

    Each point is the best setting at that size. It is hollow if some realizations diverged,
    and then says what share did; a cross at the top marks a size at which all did. A ring
    marks a best setting on the grid's edge. A filter with no members is a level line.

    Args:
        result: what `srf.sweep` or `srf.benchmark` returned. For scores that the choice of
            the best has not flattered, pass `result.best_of_each().rescored()`.
        score: any scalar score; by default the error, or for a `Record` the likelihood.
        experiment: its name, if there are several.
        ax: where to draw.
    """
    check_kind(result, Studies, "result", "what srf.sweep or srf.benchmark returned")
    cells = [x for x in result.best_of_each().cells if experiment in (None, x.experiment)]
    if not 0 < len({(x.filter, x.members) for x in cells}) == len(cells):
        raise ValueError(
            f"experiment is {experiment!r}, but the figure needs one of "
            f"{result.axes.get('experiment', [])}, with none of its own leaves swept."
        )
    ax, sizes = as_axes(ax, (6.5, 4)), sorted({x.members for x in cells if x.members})
    lines = itertools.groupby(cells, lambda cell: cell.filter)
    for (name, own), colour in zip(lines, itertools.cycle(SERIES)):
        by_size = sorted(own, key=lambda cell: cell.members or 0)
        _draw_line(ax, by_size, score, colour, None if name is None else plain(name))
    if any(0 < cell.share_diverged < 1 for cell in cells):
        ax.plot([], "o", color=GREY, mfc="white", label="some diverged")
    if any(cell.share_diverged == 1 and cell.members for cell in cells):
        ax.plot([], "x", color=GREY, label="all diverged")
    if any(cell.on_edge and cell.share_diverged < 1 for cell in cells):
        ax.plot([], "o", color=GREY, mfc="none", ms=11, ls="", label="on the grid's edge")
    if sizes and sizes[-1] > _LOG_RANGE * sizes[0]:
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(matplotlib("ticker").NullLocator())
    ax.set_xticks(sizes, map(str, sizes))
    means = np.array([cell.estimate(score).mean for cell in cells])
    _log_if_wide(ax.yaxis, list(means))
    if ax.get_yscale() == "log":  # the interval of a few survivors may reach zero
        ax.set_ylim(np.nanmin(means) / 1.5, np.nanmax(means) * 1.5)
    ax.set(xlabel="ensemble size", ylabel=plain(score or cells[0].study.main_score))
    ax.grid(color="#DDDDDD", lw=0.6)
    if ax.get_legend_handles_labels()[1]:
        legend_above(ax)
    return ax


def _draw_line(
    ax: "Axes", cells: list[Cell], score: str | None, colour: str, label: str | None
) -> None:
    mean, _, low, high = np.transpose([cell.estimate(score) for cell in cells])
    if cells[0].members is None:
        share = f" ({cells[0].share_diverged:.0%} diverged)" * bool(cells[0].share_diverged)
        ax.axhline(mean[0], color=colour, ls="--", lw=1.2, label=f"{label}{share}")
        if np.isfinite(low[0]):
            ax.axhspan(low[0], high[0], color=colour, alpha=0.15, lw=0)
        return
    sizes = np.array([cell.members for cell in cells])
    ax.plot(sizes, mean, color=colour, lw=1.5, label=label)
    ax.errorbar(sizes, mean, high - mean, fmt="none", color=colour, capsize=3, lw=1)
    for size, value, cell in zip(sizes, mean, cells, strict=True):
        if (lost := cell.share_diverged) == 1:
            ax.plot(size, 0.97, "x", color=colour, transform=ax.get_xaxis_transform())
            continue
        ax.plot(size, value, "o", ms=5, color=colour, mfc="white" if lost else colour)
        if cell.on_edge:
            ax.plot(size, value, "o", ms=11, color=colour, mfc="none")
        if lost:
            ax.annotate(
                f"{100 * lost:.3g}%", (size, value), (8, 4), textcoords="offset points",
                color=colour, fontsize="small",
            )  # fmt: skip


def _log_if_wide(axis: Any, means: Sequence[float]) -> None:
    """Make an axis logarithmic if the scores span a wide range."""
    finite = np.array([mean for mean in means if np.isfinite(mean)])
    if len(finite) and 0 < _LOG_RANGE * finite.min() < finite.max():
        ticker, name = matplotlib("ticker"), axis.axis_name
        limits = finite.min() / 1.4, finite.max() * 1.4
        axis.axes.set(**{f"{name}scale": "log"})
        axis.axes.set(**{f"{name}lim": limits})
        steps = (1, 2, 5) if finite.max() < 100 * finite.min() else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def comparison(result: Studies, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each filter's score less the baseline's: every pair, and the mean's interval.

    A filter differs from the baseline if its 95% interval misses zero.
    """
    check_kind(result, Studies, "result", "what srf.compare returned")
    ax = as_axes(ax, (7.5, 1.5 + 0.6 * len(result.differences)))
    count, ticks = len(result.cells[0].study.diverged), []
    for row, (name, (estimate, pairs)) in enumerate(result.differences.items()):
        gaps = result.gaps(name)
        # Multiples of the golden ratio scatter the dots evenly, and the same way each time.
        heights = row + 0.5 * (np.arange(1, pairs + 1) * _GOLDEN_RATIO % 1 - 0.5)
        labels = ("one realization", "mean, 95% interval") if row == 0 else (None, None)
        ax.plot(gaps, heights, "o", ms=3, mew=0, color=SKY, alpha=0.7, label=labels[0])
        ax.errorbar(
            estimate.mean, row, xerr=estimate.high - estimate.mean, fmt="D", ms=4,
            color=BLUE, mfc="black", mec="black", capsize=6, lw=2, label=labels[1],
        )  # fmt: skip
        note = f"\n{pairs} of {count} pairs" if pairs < count else ""
        ticks.append(plain(name) + note)
    ax.axvline(0, color="black", lw=1, ls="--")
    ax.set_yticks(range(len(ticks)), ticks)
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.set_xlabel(plain(f"{result.score} less that of {result.baseline}"))
    legend_above(ax)
    return ax
