"""The `jaxsrf` command."""

import os
import sys

from .process import (
    INTERRUPTED,
    MISTAKE,
    configure_jax,
    guard_output,
    require,
    watch_for_ctrl_c,
)


def main() -> None:
    """Run the command line. It owns its process, so it configures JAX."""
    try:
        require("cli", "click", "rich")
    except ModuleNotFoundError as error:
        print(f"jaxsrf: {error}", file=sys.stderr)
        sys.exit(MISTAKE)
    from .group import jaxsrf

    guard_output()
    watch_for_ctrl_c()
    try:
        jaxsrf(prog_name="jaxsrf", obj=configure_jax)
    except SystemExit as stop:
        if stop.code != INTERRUPTED:
            raise
        # An orderly exit would wait for JAX to finish the work that was interrupted.
        sys.stdout.flush()
        os._exit(INTERRUPTED)
