"""Count the programs that JAX lowers, whether or not its disk cache then has them."""

import contextlib

import jax

_counters = []


def _listen(event, _duration, **details):
    if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
        for lowered in _counters:
            lowered.append(details.get("fun_name"))


# Older versions of JAX cannot take a listener away again.
jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def count_compilations():
    _counters.append([])
    try:
        yield _counters[-1]
    finally:
        _counters.pop()
