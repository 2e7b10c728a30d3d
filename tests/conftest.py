import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxsrf._kernel.check import QUICK_COMPILE

ROOT = Path(__file__).parent.parent

# Compiling is most of the suite's time. So it skips LLVM's optimizer, unless asked not to
# or in `run_script(optimized=True)`, and reruns and workers share what they compile.
if not os.environ.get("JAXSRF_OPTIMIZED"):
    os.environ["XLA_FLAGS"] = " ".join(
        f"--{name}={str(value).lower()}" for name, value in QUICK_COMPILE.items()
    )
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(50_000, 20, 20)  # or a tenth of the time goes to scanning JAX's caches

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None
)
settings.load_profile("seeded")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def pendulum_path():
    default = ROOT.parent / "shared" / "data" / "double-pendulum.csv"
    path = Path(os.environ.get("JAXSRF_PENDULUM_CSV", default))
    if not path.exists():
        pytest.skip("the double pendulum record is not shipped: set JAXSRF_PENDULUM_CSV")
    return path
