"""Every choice that depends on the backend.

A CPU gets loops that stay in its cache, and an accelerator gets wide kernels. SPJAX_BACKEND=wide
runs the wide ones on any backend, to test them.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from spjax._jax.compat import JOINS_SMALL_LOOPS, TRANSFORMS_MAY_HANG, sequential_vmap
from spjax._jax.processes import devices
from spjax.errors import InputError

Result = TypeVar("Result")


class Backend(NamedTuple):
    """How work is laid out.

    Attributes:
        is_wide: whether independent items run side by side, and not one after another.
        one_kernel: whether XLA is told to compile a loop of small operations as one kernel.
        fit_values: the values in a group of fits that are solved side by side.
        nodes: the lattice nodes, of all patterns, whose neighbours are counted in one call.
        chunk_pairs: the pairs of chunks of points that are binned in one call.
        lanes: the copies of a histogram, so that additions to one bin need not wait on each other.
        rows: the rows of a design that the log-linear kernel takes in one call.
        cells: the cells of one colour that a chain updates at once.
        chains: the chains that branch from a settled one, each to draw a pattern.
    """

    is_wide: bool
    one_kernel: bool
    fit_values: int
    nodes: int
    chunk_pairs: int
    lanes: int
    rows: int
    cells: int
    chains: int

    def map(self, function: Callable[[Any], Any], batch: PyTree) -> Any:
        """`function` along a leading axis. A CPU updates one item in place."""
        return jax.vmap(function)(batch) if self.is_wide else jax.lax.map(function, batch)

    def in_turn(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` of arrays, which a CPU runs on one item at a time even under `vmap`.

        It has no derivative.
        """
        return function if self.is_wide or not sequential_vmap else sequential_vmap(function)


CPU = Backend(
    is_wide=False,
    one_kernel=True,
    fit_values=1 << 15,
    nodes=1 << 20,
    chunk_pairs=1 << 14,
    lanes=4,
    rows=1 << 13,
    cells=1 << 13,
    chains=1,
)
WIDE = Backend(
    is_wide=True,
    one_kernel=False,
    fit_values=1 << 24,
    nodes=1 << 26,
    chunk_pairs=1 << 17,
    lanes=256,
    rows=1 << 17,
    cells=1 << 22,
    chains=256,
)


def backend() -> Backend:
    chosen = os.environ.get("SPJAX_BACKEND")
    if chosen and chosen != "wide":
        raise InputError(f'SPJAX_BACKEND must be "wide", or unset; got {chosen!r}.')
    if chosen or jax.default_backend() != "cpu":
        return WIDE
    if os.environ.get("SPJAX_ONE_KERNEL") == "0" or JOINS_SMALL_LOOPS:
        return CPU._replace(one_kernel=False)
    return CPU


def cores() -> int:
    """How many threads are worth running. Calls that span devices must come from one."""
    if len(devices()) > 1 or jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(*, quick: bool, optimisation: int | None = None) -> dict[str, Any]:
    """XLA's options for a program that spjax itself calls.

    Args:
        quick: prefer a short compilation. On a CPU the older code generator saves a third of it.
        optimisation: LLVM's level on a CPU, where the time goes on transforms and matrix products,
            which are calls to libraries. Level 1 saves a quarter of the compilation, and costs
            nothing. Level 0 saves three quarters, and makes other arithmetic several times slower.
    """
    options: dict[str, Any] = {}
    if jax.default_backend() != "cpu":
        return options
    if TRANSFORMS_MAY_HANG:
        options["xla_cpu_multi_thread_eigen"] = False
    if quick and _has_option("xla_cpu_use_fusion_emitters"):
        options["xla_cpu_use_fusion_emitters"] = False
        if optimisation is not None:
            options["xla_backend_optimization_level"] = optimisation
    return options


@functools.cache
def _has_option(name: str, value: Any = False) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def quickly_compiled(
    kernel: Callable[..., Result], *static: str, optimisation: int | None = None
) -> Callable[..., Result]:
    """`jax.jit` with those options, for a kernel that a solver on the host calls many times."""
    options = compiler_options(quick=True, optimisation=optimisation)
    return jax.jit(kernel, static_argnames=static, compiler_options=options)


@functools.cache
def vectorised(kernel: Callable[..., Result], *static: str) -> Callable[..., Result]:
    """`jax.jit`, for a kernel of many short steps of arithmetic, which threads call side by side.

    A CPU may use its widest vectors, and does not share out a step among its cores.
    """
    wanted = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    is_cpu = jax.default_backend() == "cpu"
    options = {name: value for name, value in wanted.items() if is_cpu and _has_option(name, value)}
    return jax.jit(kernel, static_argnames=static, compiler_options=options)
