"""The group of commands, and how each of them ends."""

import importlib.metadata
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import click

import jaxsrf as srf

from .analyse import analyse
from .assimilate import assimilate
from .calibrate import calibrate
from .check import check
from .demo import demo
from .hindcast import hindcast
from .process import INTERRUPTED, describe, one_line, warnings_in_one_line
from .study import study
from .tune import tune


class _Group(click.Group):
    """Ends every failure with one line, where click would add its usage."""

    def main(  # type: ignore[override]
        self, args: Sequence[str] | None = None, prog_name: str | None = None, **extra: Any
    ) -> NoReturn:
        try:
            with warnings_in_one_line():
                sys.exit(super().main(args, prog_name, standalone_mode=False, **extra) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            sys.exit(0)
        except (click.Abort, KeyboardInterrupt):
            line, status = "interrupted.", INTERRUPTED
        except click.ClickException as error:
            line, status = one_line(error.format_message()), error.exit_code
        except Exception as error:
            if os.environ.get("JAXSRF_TRACEBACK"):
                raise
            line, status = describe(error)
        click.echo(f"jaxsrf: {line}", err=True)
        sys.exit(status)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def _print_version(context: click.Context, _option: Any, is_given: bool) -> None:
    if is_given:
        click.echo(f"jaxsrf, version {importlib.metadata.version('jaxsrf')}")
        click.echo(f"On a CPU, analyses use {srf.loaded_core()}.")
        context.exit()


@click.group(
    cls=_Group,
    commands=[assimilate, hindcast, analyse, calibrate, study, tune, check, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 92},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version, and what solves the analyses on a CPU.",
)
@click.pass_obj
def jaxsrf(set_up_process: Any) -> None:
    """Ensemble square root filters: estimate a state from a record, or study a filter.

    Start with `jaxsrf demo`. Each command has its own --help, with examples.

    The exit status is 0 on success, 1 if a filter or a check failed, 2 for a mistake in
    the input, and 130 after Ctrl-C.
    """
    if set_up_process is not None:
        set_up_process()
