"""The suite's own set-up survives other compilers, other flags and other machines."""

import pytest

from jaxsrf._base import compiling
from tests.support.processes import run_script


def test_a_compiler_option_that_is_gone_is_left_out(monkeypatch):
    kept = compiling.quick_options()
    assert kept
    monkeypatch.setitem(compiling._QUICK, "xla_no_such_option", True)
    assert compiling.quick_options.__wrapped__() == kept


@pytest.mark.slow
def test_the_suite_keeps_the_users_flags_and_leaves_any_gpu_alone():
    run_script(
        """
        import os
        del os.environ["JAXSRF_USERS_XLA_FLAGS"]
        os.environ.pop("JAXSRF_OPTIMIZED", None)
        own = "--xla_force_host_platform_device_count=3"
        os.environ |= {"XLA_FLAGS": own, "JAX_PLATFORMS": "cuda"}
        jax.config.update("jax_platforms", "cuda")
        jax.config.update("jax_num_cpu_devices", -1)

        import tests.conftest
        from tests.support.processes import run_script, users_flags

        assert [device.platform for device in jax.devices()] == ["cpu"] * 3
        assert os.environ["XLA_FLAGS"].endswith(f" {own}")
        assert users_flags() == own
        assert run_script("print(jax.default_backend())") == "cpu\\n"
        """
    )
