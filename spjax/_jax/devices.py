"""One kernel on many independent items: across a CPU's cores, or across devices and machines.

With several devices the items are sharded over all of them, and every process gets every
result. Under `jax.distributed`, each process must therefore make the same calls in one order.
"""

import functools
import gc
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from spjax._jax.backend import backend, compiler_options, cores
from spjax._jax.compat import reset_compilation_cache, shard_map
from spjax._jax.fixed import lifted
from spjax._jax.processes import devices
from spjax._jax.threads import in_threads
from spjax.errors import InputError

AXIS = "items"


def mesh() -> Mesh:
    return Mesh(np.array(devices()), (AXIS,))


def placed(array: np.ndarray, *axes: str | None) -> jax.Array:
    """An array that every process holds, laid over all devices; `AXIS` marks the axis to cut."""
    array = np.asarray(array)
    array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    sharding = NamedSharding(mesh(), PartitionSpec(*axes))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


@functools.cache
def _replicating(mesh: Mesh) -> Any:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))


def _everywhere(tree: PyTree) -> PyTree:
    """Sharded arrays, whole, as NumPy's in every process."""
    return jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0)), _replicating(mesh())(tree))


def joined(static: Any, leaves: list[Any]) -> PyTree:
    structure, fixed = static
    return jax.tree.unflatten(
        structure, [f if leaf is None else leaf for leaf, f in zip(leaves, fixed, strict=True)]
    )


@functools.cache
def _compiled(kernel: Callable[[Any, Any], Any], quick: bool, mesh: Mesh | None) -> Any:
    def whole(static: Any, leaves: list[Any], batch: PyTree) -> Any:
        return kernel(joined(static, leaves), batch)

    def in_shards(static: Any, leaves: list[Any], batch: PyTree) -> Any:
        def shard(leaves: list[Any], batch: PyTree) -> Any:
            outputs = whole(static, leaves, batch)
            return jax.tree.map(lambda a: jax.lax.all_gather(a, AXIS, tiled=True), outputs)

        specs = PartitionSpec(), PartitionSpec(AXIS)
        return shard_map(
            shard, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
        )(leaves, batch)

    options = compiler_options(quick=quick)
    return jax.jit(whole if mesh is None else in_shards, static_argnums=0, compiler_options=options)


@functools.cache
def _over_items(kernel: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def batched(shared: PyTree, batch: PyTree) -> Any:
        return backend().map(functools.partial(kernel, shared), batch)

    return batched


class Program:
    """`kernel(shared, item)`, compiled, with `shared` flattened once.

    Args:
        quick: prefer a short compilation, as suits a solver.
    """

    def __init__(
        self, kernel: Callable[[Any, Any], Any], shared: PyTree, *, quick: bool = False
    ) -> None:
        leaves, structure = jax.tree.flatten(lifted(shared))
        self._kernel = kernel
        self._quick = quick
        self._static = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._leaves = [leaf if eqx.is_array(leaf) else None for leaf in leaves]

    def __call__(self, item: PyTree) -> Any:
        return _compiled(self._kernel, self._quick, None)(self._static, self._leaves, item)

    def each(self, items: Sequence[Any]) -> list[Any]:
        """The kernel on every item, as NumPy arrays."""
        if len(devices()) == 1 and not backend().is_wide:
            return in_threads(lambda item: jax.tree.map(np.asarray, self(item)), items, cores())
        # Each device runs its own share, since XLA cannot partition the Philox generator.
        every = devices()
        share = -(-len(items) // len(devices()))
        run = _compiled(_over_items(self._kernel), self._quick, None)

        def on(device: Any) -> Any:
            rows = np.minimum(every.index(device) * share + np.arange(share), len(items) - 1)
            batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(items[k] for k in rows))
            return run(self._static, *jax.device_put((self._leaves, batch), device))

        def sharded(*parts: jax.Array) -> jax.Array:
            shape = share * len(every), *parts[0].shape[1:]
            sharding = NamedSharding(mesh(), PartitionSpec(AXIS))
            return jax.make_array_from_single_device_arrays(shape, sharding, parts)

        outputs = _everywhere(jax.tree.map(sharded, *in_threads(on, jax.local_devices())))
        return [jax.tree.map(lambda leaf, k=k: leaf[k], outputs) for k in range(len(items))]

    def on_rows(self, batch: PyTree) -> PyTree:
        """For a kernel that works along a leading axis: each device takes some of the rows."""
        if len(devices()) == 1:
            return jax.tree.map(np.array, self(batch))
        return self._sharded(batch)

    def on_placed(self, item: PyTree) -> PyTree:
        """The kernel on one item whose arrays are already `placed`. XLA divides the work."""
        leaves = jax.tree.map(placed, self._leaves)
        return _everywhere(_compiled(self._kernel, self._quick, None)(self._static, leaves, item))

    def _sharded(self, batch: PyTree) -> PyTree:
        size = len(jax.tree.leaves(batch)[0])
        rows = np.minimum(np.arange(size + -size % len(devices())), size - 1)
        batch = jax.tree.map(lambda leaf: placed(np.take(leaf, rows, axis=0), AXIS), batch)
        run = _compiled(self._kernel, self._quick, mesh())
        outputs = run(self._static, jax.tree.map(placed, self._leaves), batch)
        return jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0))[:size], outputs)


def on_device(tree: PyTree) -> Any:
    """`tree` with its arrays copied to the device once, where there is only one."""
    if len(devices()) > 1:
        return tree
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


def cache_compilations(folder: Any = None) -> Path:
    """Keep compiled code on disk, so that later scripts skip compiling it. Call it first.

    It also has the garbage collector pass over what exists so far, which shortens a script.

    Args:
        folder: Where to keep it. By default that is `compiled` in `SPJAX_CACHE`, or else in the
            user's cache.

    Returns:
        The folder, which is made if it is absent.

    Example:
        >>> before = jax.config.jax_compilation_cache_dir
        >>> sp.cache_compilations("compiled").is_dir()
        True
        >>> jax.config.update("jax_compilation_cache_dir", before)  # a script need not undo it
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    root = os.environ.get("SPJAX_CACHE") or Path(home) / "spjax"
    folder = Path(Path(root) / "compiled" if folder is None else folder).expanduser()
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the cache {folder} ({error}). Name another.") from None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_compilation_cache()
    gc.freeze()
    return folder
