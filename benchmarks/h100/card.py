"""An H100 for XLA to compile for. It needs JAX's CUDA plugin and `ptxas`, but no card."""

import contextlib
import os
from unittest import mock

import equinox as eqx
import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsrf._base import platforms

NAME = "NVIDIA H100 80GB HBM3"
_MEMORY = 85_049_802_752
#: JAX claims three quarters of a card, unless it is told otherwise.
USABLE_BYTES = _MEMORY * 3 // 4
_HARDWARE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "cuda_compute_capability": "{ major: 9 }",
    "device_memory_size": _MEMORY,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@contextlib.contextmanager
def absent_card():
    """The device. Meanwhile the library plans for its memory, which it cannot ask for."""
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # loads the plugin
    hardware = " ".join(f"{name}: {value}" for name, value in _HARDWARE.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "{NAME}" '
        f"gpu_device_info {{ {hardware} }} "
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
    )
    topology = topologies.get_topology_desc(
        "h100", "cuda", target_config=target, topology="1x1x1"
    )
    planned = {"_UNREPORTED_BYTES": USABLE_BYTES, "has_accelerator": lambda: True}
    with mock.patch.multiple(platforms, **planned):
        yield topology.devices[0]


def compile_for(device, function, inputs):
    """`function(inputs)`, compiled with the arrays in `inputs` as its arguments."""
    whole = NamedSharding(Mesh([device], ("realizations",)), PartitionSpec())
    arrays, others = eqx.partition(inputs, eqx.is_array)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole), arrays
    )
    lowered = jax.jit(lambda arrays: function(eqx.combine(arrays, others))).lower(shapes)
    return lowered.compile({"xla_gpu_autotune_level": 0})  # tuning would need the card
