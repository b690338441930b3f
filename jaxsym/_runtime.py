"""Where and how compiled code runs: precision, devices, memory, and the pace of long loops."""

import collections
import concurrent.futures
import contextlib
import contextvars
import ctypes
import dataclasses
import functools
import os
import sys
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar, cast

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from jaxsym._types import Array, Tree

Devices: TypeAlias = Sequence[jax.Device] | str | None  # a list, "all", or the default one
Specs: TypeAlias = PartitionSpec | tuple[object, ...]  # one for all arguments or results, or a tree of them
Batch = TypeVar("Batch")
Result = TypeVar("Result")

SHARDS = "shards"
SPLIT, WHOLE = PartitionSpec(SHARDS), PartitionSpec()
_MOST_THREADS = 4
# With these, XLA compiles for a CPU in about half the time, and the code runs about a third slower.
_QUICKLY: dict[str, bool | int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(32, 2 * (os.cpu_count() or 1)),
}
_USER_HAS_FLOAT64: contextvars.ContextVar[bool] = contextvars.ContextVar("user_has_float64")


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """A context or decorator for our JAX code, which mixes ranks and types even if the user's own may not."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """A context in which JAX has 64-bit types, and its standard promotion. The user's settings are left alone."""
    enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]  # moved in JAX 0.8
    token = _USER_HAS_FLOAT64.set(user_has_float64())
    try:
        with enable_x64(True), standard_promotion():
            yield
    finally:
        _USER_HAS_FLOAT64.reset(token)


def user_has_float64() -> bool:
    """Whether JAX has 64-bit types outside `float64()`."""
    return _USER_HAS_FLOAT64.get(jax.dtypes.canonicalize_dtype(float) == np.float64)


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices that share a model. An array is either whole on each, or split on its first axis."""

    devices: tuple[jax.Device, ...]

    @classmethod
    def of(cls, devices: Devices) -> "Placement":
        if devices is None:
            default = jax.config.values["jax_default_device"]
            return cls((default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0],))
        if isinstance(devices, str) and devices == "all":
            return cls(tuple(jax.devices()))
        chosen = tuple(devices) if isinstance(devices, Sequence) else (devices,)
        if not chosen or not all(isinstance(d, jax.Device) for d in chosen) or len(set(chosen)) < len(chosen):
            raise ValueError(f"devices must be 'all' or a list of distinct jax.devices(), not {devices!r}.")
        return cls(chosen)

    @property
    def size(self) -> int:
        return len(self.devices)

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    @property
    def spans_hosts(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def local(self) -> "Placement":
        """The first of the devices that belong to this host."""
        return Placement((next(device for device in self.devices if device.process_index == jax.process_index()),))

    def pairs_at_once(self, cost: int) -> int:
        """For a device, if a pair keeps `cost` arrays alive: they should fit a CPU's cache, or fill an accelerator."""
        if self.on_cpu:
            return min(2**15, 2**22 // cost)
        # In larger batches, XLA gives a thread several pairs, and costly code then spills its registers.
        return 2**27 // cost if cost < 256 else min(2**27 // cost, 40_000)

    def quickly(self, function: jax.stages.Wrapped, static: int, donated: tuple[int, ...] = ()) -> jax.stages.Wrapped:
        """For a jitted function whose first arguments are `static`, and which will not run for long in all."""
        if not self.on_cpu or jax.config.values["jax_disable_most_optimizations"]:
            return function
        return _with_quick_options(cast(Hashable, function), static, donated, self.local().devices[0])

    def sharding(self, spec: PartitionSpec) -> jax.sharding.Sharding:
        if self.size == 1:
            if hasattr(jax.sharding, "make_single_device_sharding"):  # JAX 0.7 lacks it
                return jax.sharding.make_single_device_sharding(self.devices[0])
            return jax.sharding.SingleDeviceSharding(self.devices[0])
        return NamedSharding(Mesh(np.array(self.devices), (SHARDS,)), spec)

    def put(self, tree: Tree, spec: PartitionSpec = WHOLE) -> Tree:
        """Copy host arrays, which must be the same on every host, to the devices."""
        sharding = self.sharding(spec)
        if not self.spans_hosts:
            return jax.device_put(tree, sharding)

        def place(value: ArrayLike) -> jax.Array:
            array = np.asarray(value)
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(place, tree)

    def argument(self, tree: Tree) -> Tree:
        """Host arrays to be split, for a call whose other arguments are on the devices already."""
        return tree if self.size == 1 else self.put(tree, SPLIT)

    def zeros(self, shape: tuple[int, ...], dtype: type) -> jax.Array:
        """Zeros, split over the devices, of which no device ever holds the whole."""
        return jax.numpy.zeros(shape, dtype, device=self.sharding(SPLIT))

    def get(self, array: Array) -> np.ndarray:
        if isinstance(array, jax.Array) and not array.is_fully_addressable and not array.is_fully_replicated:
            array = jax.jit(_identity, out_shardings=self.sharding(WHOLE))(array)
        return np.asarray(array)

    def spread(self, function: Callable[..., Result], in_specs: Specs, out_specs: Specs) -> Callable[..., Result]:
        """`function`, run by each device on its share."""
        if self.size == 1:
            return function
        mesh = Mesh(np.array(self.devices), (SHARDS,))
        return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)

    def rank(self) -> jax.Array | int:
        """Inside `spread`: the number of this device."""
        return 0 if self.size == 1 else jax.lax.axis_index(SHARDS)

    def join(self, share: jax.Array) -> jax.Array:
        """Inside `spread`: every device's share, end to end."""
        return share if self.size == 1 else jax.lax.all_gather(share, SHARDS, tiled=True)

    def overlapped(
        self, compute: Callable[[Batch], Result], batches: Iterable[Batch], is_compiled: bool = False
    ) -> Iterator[tuple[Batch, Result]]:
        """Each batch with its result, in order. A lone CPU device works on several at once, or cores would idle."""
        if self.size > 1 or not self.on_cpu:
            return ((batch, compute(batch)) for batch in batches)

        def finish(batch: Batch) -> Result:
            with float64():  # the setting belongs to a thread
                return jax.block_until_ready(compute(batch))

        return in_threads(finish, batches, first_alone=not is_compiled)

    def memory(self) -> int:
        """Bytes of memory that one device has."""
        if self.on_cpu:
            return host_memory() // max(1, self.size // len({d.process_index for d in self.devices}))
        return int((self.local().devices[0].memory_stats() or {}).get("bytes_limit", host_memory()))


def in_threads(
    compute: Callable[[Batch], Result], batches: Iterable[Batch], first_alone: bool = False
) -> Iterator[tuple[Batch, Result]]:
    """Each batch with its result, in order. The `batches` are drawn on this thread, only a few ahead."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    running: collections.deque[tuple[Batch, concurrent.futures.Future[Result]]] = collections.deque()
    try:
        for number, batch in enumerate(batches):
            running.append((batch, pool.submit(compute, batch)))
            if (first_alone and number == 0) or len(running) > threads:
                oldest, future = running.popleft()
                yield oldest, future.result()
        yield from ((batch, future.result()) for batch, future in running)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@functools.cache
def _with_quick_options(
    function: Callable[..., object], static: int, donated: tuple[int, ...], device: jax.Device
) -> jax.stages.Wrapped:
    options = quick_options(device)
    return jax.jit(function, static_argnums=range(static), donate_argnums=donated, compiler_options=options)


@functools.cache
def quick_options(device: jax.Device) -> dict[str, bool | int]:
    with jax.default_device(device):
        return _if_accepted(_QUICKLY)


@functools.cache
def older_emitters() -> dict[str, bool | int]:
    """On a CPU, they compile many small loops in about half the time and memory, and the code is as quick."""
    return _if_accepted({"xla_cpu_use_fusion_emitters": False})


def _if_accepted(options: dict[str, bool | int]) -> dict[str, bool | int]:
    """XLA's options come and go. If it refuses these, its usual ones serve."""
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def described(tree: Tree, sharding: jax.sharding.Sharding | None = None) -> Tree:
    """The arrays' shapes, types and places, without their values."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding or x.sharding), tree)


def _identity(array: jax.Array) -> jax.Array:
    return array


@contextlib.contextmanager
def returning_memory() -> Iterator[None]:
    """Around work that may compile. glibc keeps what XLA's threads have freed, and lends it to no other thread."""
    started = time.perf_counter()
    yield
    if sys.platform == "linux" and time.perf_counter() - started > 1:  # less has not compiled, and is not worth it
        with contextlib.suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def host_memory() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 8 * 10**9
    with contextlib.suppress(OSError, ValueError):  # a container may allow less than the machine has
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


class Pace:
    """Sizes the calls of a long loop to about a second, so that progress shows and Ctrl-C is answered."""

    def __init__(self, work: int, placement: Placement) -> None:
        self.work = max(1, work)
        self._fixed = placement.spans_hosts  # hosts must make the same calls, and their clocks differ
        self.restart()

    def restart(self) -> None:
        self._started = time.perf_counter()

    def lap(self) -> None:
        now = time.perf_counter()
        if not self._fixed:
            factor = min(8.0, max(0.25, 1 / max(now - self._started, 1e-3)))
            self.work = min(max(1, round(self.work * factor)), 2**30)
        self._started = now
