import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from tests.support.processes import CACHE, ROOT, configure_environment

configure_environment()
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
gc.set_threshold(50_000, 20, 20)  # or a tenth of the time goes to scanning JAX's caches

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None
)
settings.load_profile("seeded")

_MAPPINGS = Path("/proc/self/maps")
_MOST_MAPPINGS = 25_000


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each kernel holds three memory mappings, and Linux ends a process at 65,530."""
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def key():
    return jax.random.key(0)


def _record(name, variable):
    path = Path(os.environ.get(variable, ROOT.parent / "shared" / "data" / name))
    if not path.exists():
        pytest.skip(f"{name} is not shipped: set {variable}")
    return path


@pytest.fixture
def pendulum_path():
    return _record("double-pendulum.csv", "JAXSRF_PENDULUM_CSV")


@pytest.fixture
def leaf_river_path():
    return _record("leaf-river.csv", "JAXSRF_LEAF_RIVER_CSV")


@pytest.fixture
def well_path():
    return _record("connecticut-well.csv", "JAXSRF_WELL_CSV")


@pytest.fixture
def models():
    return _record("models", "JAXSRF_MODEL_FILES")


@pytest.fixture
def pdaf():
    return dict(np.load(_record("pdaf-offline.npz", "JAXSRF_PDAF_NPZ")))


@pytest.fixture
def dart():
    return dict(np.load(_record("dart-lorenz63.npz", "JAXSRF_DART_NPZ")))
