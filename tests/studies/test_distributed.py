import json
import socket
import textwrap
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._drivers.batches import as_mesh
from tests.support.processes import run_script

pytestmark = pytest.mark.slow

STUDY = """
    ring = np.arange(8)
    experiment = srf.experiments.lorenz96(20, size=8)
    loc = srf.Localization(ring, ring, 2.0, srf.Periodic(8))
    filt = srf.EnsembleFilter(experiment.model, srf.ETKF(), 1.05, loc)
    rmse = srf.monte_carlo(filt, experiment, 5, 7, jax.random.key(0), batch_size=2).rmse
"""

JOIN = """
    import functools, json, os
    from jaxlib import _jax

    # Gloo would listen on the address of the host's name, and JAX has no option for that.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    os.environ["no_grpc_proxy"] = "127.0.0.1"
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = "127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, {rank},
        coordinator_bind_address=address, cluster_detection_method="deactivate",
    )
"""

ACROSS_PROCESSES = """
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    members = np.random.default_rng(0).normal(size=(5, 8))
    split = NamedSharding(Mesh(jax.devices(), ("state",)), PartitionSpec(None, "state"))
    ensemble = jax.make_array_from_callback(members.shape, split, lambda at: members[at])
    (own,) = srf.analysis(ensemble, ring, 1.0, localization=loc).addressable_shards
    print(json.dumps([jax.device_count(), rmse.tolist(), own.data.tolist()]))
"""

SHARDED = """
    import json, re
    import equinox as eqx
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    n, rng = 60_002, np.random.default_rng(0)
    members, seen = rng.normal(size=(10, n)), np.arange(0, n, 100)
    obs, loc = rng.normal(size=len(seen)), srf.Localization(np.arange(n), seen, 80.0)
    auto, explicit = Mesh(jax.devices(), ("state",)), jax.make_mesh((2,), ("state",))
    cases = {
        "global": (srf.ETKF(), None, auto),
        "local": (srf.ETKF(), loc, auto),
        "local, explicit axes": (srf.ETKF(), loc, explicit),
        "serial": (srf.Serial(), loc, auto),
    }
    report = {}
    for name, (transform, localization, mesh) in cases.items():
        def analyse(ensemble, lists):
            options = {"observe": seen, "localization": eqx.combine(lists, localization)}
            return srf.analysis(ensemble, obs, 1.0, transform, **options)

        lists = eqx.filter(localization, eqx.is_array)
        split = jax.device_put(members, NamedSharding(mesh, PartitionSpec(None, "state")))
        one, two = (jax.jit(analyse).lower(x, lists).compile() for x in (members, split))
        result, program = two(split, lists), two.as_text()
        expected = np.asarray(one(members, lists))
        report[name] = {
            "difference": np.abs(np.asarray(result) - expected).max(),
            "shards": [shard.data.shape for shard in result.addressable_shards],
            "gathers": re.findall(r"all-gather|all-to-all", program),
            "whole ensembles": re.findall(rf"\\[(?:10,{n}|{n},(?:1,)*10)\\b", program),
            "loops": [
                max(map(int, re.findall(r'trip_count":{"n":"(\\d+)', text)), default=0)
                for text in (one.as_text(), program)
            ],
        }
    print(json.dumps(report))
"""


def script(*parts):
    return "".join(map(textwrap.dedent, parts))


def last_line(output):
    return json.loads(output.splitlines()[-1])


@pytest.fixture(scope="module")
def two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    scripts = [
        script(JOIN.format(port=port, rank=r), STUDY, ACROSS_PROCESSES) for r in (0, 1)
    ]
    with ThreadPoolExecutor(2) as pool:
        return [last_line(output) for output in pool.map(run_script, scripts)]


@pytest.fixture(scope="module")
def two_devices():
    return last_line(run_script(SHARDED, devices=2))


@pytest.fixture(scope="module")
def one_device():
    names = {}
    exec(script("import jax, numpy as np, jaxsrf as srf", STUDY), names)
    return names


@pytest.mark.long
def test_each_of_two_processes_gets_the_whole_one_device_study(two_processes, one_device):
    for devices, rmse, _ in two_processes:
        assert devices == 2
        np.testing.assert_allclose(rmse, one_device["rmse"], rtol=1e-12)


def test_each_of_two_processes_gets_its_half_of_an_analysis(two_processes, one_device):
    members = np.random.default_rng(0).normal(size=(5, 8))
    expected = srf.analysis(members, np.arange(8), 1.0, localization=one_device["loc"])
    found = np.hstack([half for _, _, half in two_processes])
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["global", "local", "local, explicit axes", "serial"])
@pytest.mark.long
def test_a_sharded_state_gives_the_one_device_answer_and_is_never_joined(two_devices, name):
    report = two_devices[name]
    assert report["difference"] < 1e-12
    assert report["shards"] == [[10, 30_001], [10, 30_001]]
    assert not report["gathers"]
    assert not report["whole ensembles"]


@pytest.mark.parametrize("name", ["local", "local, explicit axes"])
def test_each_device_solves_half_of_the_sites(two_devices, name):
    one, two = two_devices[name]["loops"]
    assert two == one / 2 > 0


@pytest.mark.parametrize(
    ("devices", "message"),
    [(2, "must be a list from jax.devices"), ([], "empty"), (jax.devices() * 2, "once")],
)
def test_a_bad_list_of_devices_is_refused(devices, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_mesh(devices)
