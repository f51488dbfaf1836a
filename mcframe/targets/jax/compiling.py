"""Compiling and calling small programs, with as little as possible spent on each call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcframe.core.types import Array

_ALIGNMENT = 64  # bytes
# XLA would hand single operations to other threads or to a library, each slower at this size,
# and would drop the barriers that `across_lanes` sets.
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# These compile about four times sooner, to a program that runs about five times slower.
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., Any], *arguments: Any, hasty: bool = False) -> Any:
    """`function` in double precision, for arguments of these shapes."""
    # JAX 0.12 has a function in place of the class.
    sharding = getattr(jax.sharding, "make_single_device_sharding", None)
    place = (sharding or jax.sharding.SingleDeviceSharding)(device())
    with jax.enable_x64(True):
        lowered = jax.jit(function, in_shardings=place, out_shardings=place).lower(*arguments)
        options = _OPTIONS | _HASTY if hasty else _OPTIONS
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # XLA's options come and go.
            return lowered.compile({k: v for k, v in options.items() if _is_known(k)})


@functools.cache
def _is_known(option: str) -> bool:
    try:
        jax.jit(abs).lower(np.float32(0)).compile({option: (_OPTIONS | _HASTY)[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def result_of(program: Any, *arguments: Any) -> Array:
    """What a compiled program gives, which must not be written to."""
    with jax.enable_x64(True):
        return np.asarray(program(*arguments))


def on_device(arrays: Any) -> Any:
    """Nested arrays, placed so that passing them to a program copies nothing."""
    with jax.enable_x64(True):
        return jax.device_put(arrays, device())


def aligned(rows: int, columns: int) -> Array:
    """An array that XLA can read in place. Any other it would copy, on another thread."""
    memory = np.zeros(rows * columns + _ALIGNMENT // 8)
    start = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[start : start + rows * columns].reshape(rows, columns)


@functools.cache
def device() -> Any:
    """A device that computes in the calling thread: JAX's own spends 50 µs on handing over."""
    if jax.default_backend() == "cpu":
        try:
            from jaxlib.xla_client import make_cpu_client

            client: Any = make_cpu_client(asynchronous=False)
            return client.devices()[0]
        except (ImportError, AttributeError, TypeError):  # jaxlib does not promise that function.
            pass
    return jax.local_devices()[0]
