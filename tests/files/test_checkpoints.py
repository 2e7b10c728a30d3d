"""Checkpoints of states and studies."""

import dataclasses
import io
import json
import zipfile
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._base.inputs import x64_mode
from jaxsrf.files import load_checkpoint, save_checkpoint
from tests.support.drift import assert_identical, problem, study_problem

X = np.arange(10.0).reshape(5, 2)


class Pair(NamedTuple):
    position: jax.Array
    speed: jax.Array


class Field(eqx.Module):
    values: jax.Array
    label: str = eqx.field(static=True)


@pytest.fixture(scope="module")
def state():
    arguments = problem()
    return arguments["filt"].init(X, 0.5, arguments["key"], observations=2)


@pytest.fixture
def path(tmp_path, state):
    save_checkpoint(tmp_path / "saved.ckpt", state)
    return tmp_path / "saved.ckpt"


def edited(state, **fields):
    key = fields.pop("key", state.key)
    return state.replace(key=key, belief=dataclasses.replace(state.belief, **fields))


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        parts = {part: archive.read(part) for part in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for part, content in parts.items():
            archive.writestr(part, change(content) if part == name else content)


@pytest.mark.slow
def test_a_run_stopped_saved_and_resumed_is_the_uninterrupted_run(tmp_path):
    arguments = problem()
    whole, data = srf.run_filter(**arguments), arguments["data"]
    save_checkpoint(tmp_path / "a", srf.run_filter(**arguments | {"data": data[:6]}).state)
    rest = srf.run_filter(arguments["filt"], load_checkpoint(tmp_path / "a"), data[6:])
    assert_identical((rest.state, rest.mean), (whole.state, whole.mean[6:]))


@pytest.mark.parametrize(
    "fields",
    [
        {"key": None, "inflation": (None, X[0])},
        {"key": jax.random.key(3, impl="rbg")},
        {"ensemble": X.astype(jnp.bfloat16)},
        {"ensemble": np.asfortranarray(X)},
        {"ensemble": {"b": [X, np.float32(X)], "a": {2: (X[:, 0],), 1: None}}},
        {"ensemble": srf.Augmented(X, {"rate": X[:, 0]})},
    ],
)
def test_a_state_loads_exactly(path, state, fields):
    state = edited(state, **fields)
    save_checkpoint(path, state)
    assert_identical(load_checkpoint(path), state)


def test_a_users_own_classes_come_from_like(path, state):
    ensemble = srf.Augmented(Pair(X, -X), {"field": Field(X, "wind")})
    state = edited(state, ensemble=ensemble)
    save_checkpoint(path, state)
    with pytest.raises(ValueError, match=r"holds a Pair.*Pass like="):
        load_checkpoint(path)
    blank = jax.tree.map(np.zeros_like, ensemble)
    for like in blank, edited(state, ensemble=blank):
        assert_identical(load_checkpoint(path, like), state)
    with pytest.raises(ValueError, match=r"\(5, 2\).*but like has.*\(3, 2\)"):
        load_checkpoint(path, jax.tree.map(lambda x: x[:3], blank))


def test_a_study_loads_exactly(path):
    study = srf.monte_carlo(**study_problem())
    save_checkpoint(path, study)
    assert_identical(load_checkpoint(path), study)
    assert str(load_checkpoint(path)) == str(study)


def test_a_checkpoint_cut_anywhere_is_refused_by_name(path):
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 7), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"saved\.ckpt is cut short"):
            load_checkpoint(path)


def test_a_changed_byte_is_refused_by_name_or_changes_nothing(path, state):
    whole, messages = path.read_bytes(), []
    for index in range(0, len(whole), 5):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x55]) + whole[index + 1 :])
        try:
            assert_identical(load_checkpoint(path), state)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(whole) / 10
    assert all("saved.ckpt" in message for message in messages)


def test_foreign_and_newer_files_are_refused_by_name(path, tmp_path):
    np.savez(tmp_path / "arrays.npz", x=X)
    (tmp_path / "record.csv").write_text("t,x\n0,1\n")
    for name in "arrays.npz", "record.csv":
        with pytest.raises(ValueError, match=f"{name} is not a jaxsrf checkpoint"):
            load_checkpoint(tmp_path / name)
    rewrite(
        path, "manifest.json", lambda text: json.dumps(json.loads(text) | {"version": 4})
    )
    with pytest.raises(ValueError, match=r"saved\.ckpt has format version 4"):
        load_checkpoint(path)


def test_a_checkpoint_holds_no_pickle_and_loads_none(path):
    with np.load(path, allow_pickle=False) as arrays:
        assert any(np.array_equal(arrays[name], X) for name in arrays)
    pickled = io.BytesIO()
    np.save(pickled, np.array([{"an": "object"}]), allow_pickle=True)
    rewrite(path, "0.npy", lambda _: pickled.getvalue())
    with pytest.raises(ValueError, match="damaged"):
        load_checkpoint(path)


def test_float64_is_not_rounded_on_loading(path):
    with x64_mode(False), pytest.raises(ValueError, match="jax_enable_x64"):
        load_checkpoint(path)


def test_what_cannot_be_saved_leaves_the_old_file(path, state):
    with pytest.raises(TypeError, match="must be a FilterState"):
        save_checkpoint(path, X)
    with pytest.raises(TypeError, match="found a function"):
        save_checkpoint(path, edited(state, inflation=lambda: 1))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda state: save_checkpoint(path, state))(state)
    assert_identical(load_checkpoint(path), state)
