"""The `jaxsrf` command."""

import os
import sys

from .._inputs.extras import import_extra
from .mistakes import INTERRUPTED, MISTAKE
from .process import configure_jax, tolerate_any_encoding, watch_for_ctrl_c


def main() -> None:
    """Run the command line. It owns its process, so it configures JAX."""
    tolerate_any_encoding()
    try:
        import_extra("click", "cli")
        import_extra("rich", "cli")
    except ModuleNotFoundError as error:
        print(f"jaxsrf: {error}", file=sys.stderr)
        sys.exit(MISTAKE)
    from .group import jaxsrf

    watch_for_ctrl_c()
    try:
        jaxsrf(prog_name="jaxsrf", obj=configure_jax)
    except SystemExit as stop:
        if stop.code != INTERRUPTED:
            raise
        # An orderly exit would wait for JAX to finish the work that was interrupted.
        sys.stdout.flush()
        os._exit(INTERRUPTED)
