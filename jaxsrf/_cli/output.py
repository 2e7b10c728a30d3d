"""What a command shows and saves: progress, tables, JSON and figures."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich import console, progress

import jaxsrf as srf

from .. import files
from .process import require

_JSON_VERSION = 2
_RESULTS = "jaxsrf.results"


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
        show(json.dumps(_plain(whole), indent=2, allow_nan=False))
    else:
        show("\n\n".join(map(str, tables)))


def show(text: str) -> None:
    """Print on standard output, which `results_apart` keeps for results."""
    click.echo(text, click.get_current_context().meta.get(_RESULTS))


@contextlib.contextmanager
def results_apart(context: click.Context) -> Iterator[None]:
    """Send whatever users' code prints to standard error."""
    context.meta[_RESULTS] = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        yield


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
        if option == "--plot":
            require("cli", "matplotlib")
        elif option != "--checkpoint":
            require("files", "xarray", *["netCDF4"] * (path.suffix.lower() != ".csv"))


@contextlib.contextmanager
def figure_at(path: Path, width: float, height: float) -> Iterator[Any]:
    """A figure that is saved, whole or not at all, when the block ends."""
    from matplotlib.figure import Figure  # slow to import

    figure = Figure((width, height), dpi=130, layout="constrained")
    yield figure
    with files.atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())
    announce(path)


def announce(path: Path) -> None:
    """Say that a file was written, apart from the results."""
    click.echo(f"Saved {path}", err=True)
