"""What a command shows and saves: progress, tables, JSON and figures."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich import console, progress

import jaxsrf as srf

from .._inputs.extras import import_extra
from ..files._atomic import atomic_path

_JSON_VERSION = 1


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """A callback `(done, total)` that moves a bar on a terminal, and only there."""
    screen = console.Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=screen,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    # In rich 13, even a disabled bar prints an empty line as it stops.
    with bar if screen.is_terminal else contextlib.nullcontext():
        # Until the first report the bar pulses, which covers the compiling.
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def report(as_json: bool, summary: Mapping[str, Any], *tables: Any) -> None:
    """Print a command's result on standard output."""
    if as_json:
        whole = {"format_version": _JSON_VERSION, **summary}
        click.echo(json.dumps(_plain(whole), indent=2, allow_nan=False))
    else:
        click.echo("\n\n".join(map(str, tables)))


def stop_if_failed(status: srf.Status, data: srf.Observations) -> None:
    """End the command with a filter's failure, once its results are out."""
    if not status.ok:
        time = np.asarray(data.times)[min(int(status.cycle), len(data.times) - 1)]
        raise click.ClickException(f"At time {time:g} the filter {status}.")


def _plain(value: Any) -> Any:
    """Lists for arrays, and null for what JSON has no number for."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_destinations(written: Mapping[str, Path | None], *read: str | None) -> None:
    """Raise, before any computing, if a result would replace an input or another result."""
    taken = {Path(name).resolve(): "an input" for name in read if name is not None}
    for option, path in written.items():
        if path is None:
            continue
        if path.resolve() in taken:
            raise ValueError(
                f"{option} would overwrite {path}, which is {taken[path.resolve()]}."
            )
        taken[path.resolve()] = f"also given as {option}"
    if written.get("--plot") is not None:
        import_extra("matplotlib", "cli")


@contextlib.contextmanager
def figure_at(path: Path, width: float, height: float) -> Iterator[Any]:
    """A figure that is saved, whole or not at all, when the block ends."""
    figure = import_extra("matplotlib.figure", "cli").Figure(
        (width, height), dpi=130, layout="constrained"
    )
    yield figure
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())
    announce(path)


def announce(path: Path) -> None:
    """Say that a file was written, apart from the results."""
    click.echo(f"Saved {path}", err=True)
