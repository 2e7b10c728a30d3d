"""Which path is in use, and that jaxsrf is right without the core."""

import ctypes
import os
import shutil

import jax
import pytest

from jaxsrf._base.core import library
from tests.support.processes import run_script

HAS_COMPILER = bool(shutil.which(os.environ.get("CXX", "c++")))
needs_core = pytest.mark.skipif(not HAS_COMPILER, reason="there is no C++ compiler")
load = library.loaded_core.__wrapped__


@needs_core
def test_with_a_compiler_the_core_was_built_and_this_jax_takes_it():
    assert library.loaded_core().build or os.environ.get("JAXSRF_CORE") == "off"


def test_the_variable_turns_the_core_off_and_refuses_other_words(monkeypatch):
    monkeypatch.setenv("JAXSRF_CORE", "off")
    assert str(load()) == "XLA (JAXSRF_CORE is off)"
    monkeypatch.setenv("JAXSRF_CORE", "0")
    with pytest.raises(ValueError, match="JAXSRF_CORE is '0', but must be unset, off, or"):
        load()


@needs_core
@pytest.mark.parametrize(
    ("module", "name", "error"),
    [(jax.ffi, "register_ffi_target", RuntimeError), (ctypes, "CDLL", OSError)],
)
def test_a_refusal_is_survived_and_reported(module, name, error, monkeypatch):
    def refuse(*_, **__):
        raise error("too old")

    monkeypatch.delenv("JAXSRF_CORE", raising=False)
    monkeypatch.setattr(module, name, refuse)
    assert str(load()) == "XLA (the core was refused: too old)"


@needs_core
def test_a_stale_build_is_left_unused(monkeypatch):
    monkeypatch.delenv("JAXSRF_CORE", raising=False)
    monkeypatch.setattr(library, "_INTERFACE", -1)
    assert str(load()) == "XLA (the core was not built from these sources)"


def test_an_install_without_the_core_says_so(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXSRF_CORE", raising=False)
    monkeypatch.setattr(library, "_FOLDERS", [tmp_path])
    assert str(load()) == "XLA (the core was not built when jaxsrf was installed)"


@needs_core
@pytest.mark.slow
@pytest.mark.parametrize("build", ["off", "baseline", "avx2"])
def test_each_narrower_path_gives_the_same_analysis_and_derivatives(build, monkeypatch):
    monkeypatch.setenv("JAXSRF_CORE", build)
    printed = run_script(
        """
        from jaxsrf._base.core.library import loaded_core
        from tests.support.paths import etkf_by_eigh, with_derivatives
        ring, rng = np.arange(13), np.random.default_rng(0)
        near, obs = srf.Localization(ring, ring, 2.2), rng.normal(size=13)
        tapers = near.taper(abs(ring[:, None] - ring) / 2.2)

        def ours(x):
            return srf.analysis(srf.analysis(x, obs, 1.0), obs, 1.0, localization=near)

        def by_eigh(x):
            x = etkf_by_eigh(x, x, obs, 1.0)
            return jax.vmap(etkf_by_eigh, (1, None, None, 0), 1)(x, x, obs, tapers)

        x, dx, gradient = rng.normal(size=(3, 9, 13))
        given = (x,), (dx,), gradient
        found = [jax.jit(with_derivatives(f))(*given) for f in (ours, by_eigh)]
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), *found)
        print(loaded_core().build or "off")
        """
    )
    assert printed.strip() in {build, "baseline" if build == "avx2" else build}
