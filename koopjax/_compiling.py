"""How programs are compiled, kept and run: XLA's options, a bounded cache, and the cores."""

import collections
import contextlib
import functools
import inspect
import operator
import os
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh

from koopjax._checks import is_staging, is_transformed
from koopjax._jax_internals import array_type, equations, marked_as_one_kernel, thread_settings
from koopjax._types import PyTree

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

Layout = tuple[Mesh | AbstractMesh, PyTree, PyTree] | None
"""A mesh, with the specs of a program's arguments and of its results. None on a single device."""

_OPTIONS = (("xla_cpu_prefer_vector_width", 512), ("xla_backend_optimization_level", 2))
"""XLA's options on a CPU. Elementwise loops run up to twice as fast with vectors this wide, and
optimisation level 3 only takes longer to compile.
"""

_UNOPTIMISED = (("xla_backend_optimization_level", 0),)

LIBRARY_SUM = 2**12
"""The size from which XLA hands a reduction to a library, which a single kernel cannot call."""

_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "pmax")

PROGRAMS_KEPT = 32
"""How many programs each `kept` function holds. Each takes megabytes and dozens of memory maps."""

remembered = functools.lru_cache(maxsize=PROGRAMS_KEPT)
"""A decorator that caches what is worked out from a captured function. The cache is as small as
that of the programs, so it forgets a function as soon as they do.
"""

_unknown_options: set[str] = set()  # These are the options that this XLA has rejected.
_cache_clearers: list[Callable[[], None]] = []  # There is one for each function that is `kept`.


def on_cpu() -> bool:
    """Return whether the default device is a CPU, so that the choices tuned for CPUs apply."""
    device = thread_settings()[1] or jax.default_backend()
    return (device if isinstance(device, str) else device.platform) == "cpu"


def on_host() -> contextlib.AbstractContextManager[object]:
    """Return a context whose default device is a CPU, unless JAX was told to use no CPU."""
    if not on_cpu():
        with contextlib.suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def compiled(
    function: Callable[..., PyTree], *, optimised: bool = True, **settings: Any
) -> Callable[..., PyTree]:
    """Return `jax.jit(function, **settings)`, with our options for XLA where they can apply.

    JAX allows options only on an outermost call, so a call under a transformation gets none. An
    option that XLA does not know is dropped. A program that is not `optimised` compiles in half the
    time, which suits work on a few numbers.
    """
    nested = jax.jit(function, **settings)

    @functools.cache
    def outermost(chosen: tuple[tuple[str, int], ...]) -> Callable[..., PyTree]:
        return jax.jit(function, compiler_options=dict(chosen), **settings) if chosen else nested

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        if is_transformed(arguments, keywords) or not on_cpu():
            return nested(*arguments, **keywords)
        options = _OPTIONS if optimised else _UNOPTIMISED
        chosen = tuple(option for option in options if option[0] not in _unknown_options)
        try:
            return outermost(chosen)(*arguments, **keywords)
        except jax.errors.JaxRuntimeError as error:  # XLA's options come and go.
            if not (unknown := {name for name, _ in chosen if name in str(error)}):
                raise
            _unknown_options.update(unknown)
        return call(*arguments, **keywords)

    return call


def _first_alone(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Wrap a jitted `function` so that other threads wait for its first call, which compiles it."""
    lock, is_ready = threading.RLock(), threading.Event()

    def call(*arguments: PyTree) -> _Result:
        if not is_ready.is_set():
            with lock:
                if not is_ready.is_set():
                    results = function(*arguments)
                    is_ready.set()
                    return results
        return function(*arguments)

    return call


def kept(
    function: Callable[..., _Result],
    *,
    static: int = 0,
    donate: tuple[int, ...] = (),
    optimised: bool = True,
) -> Callable[..., _Result]:
    """Return `function`, compiled for each shape of arguments, with only the latest programs kept.

    `jax.jit` alone would keep every program for as long as the function lives. Several threads may
    call the result at once, and a program is still compiled only once.

    Args:
        function: A pure function of positional arguments.
        static: How many of its first arguments are hashable values that the program is made for.
        donate: The places of the arguments whose memory the results may take over.
        optimised: See `compiled`.
    """
    donated, lock = tuple(place - static for place in donate), threading.Lock()

    @remembered
    def program(fixed: tuple[Any, ...], *cache_key: Any) -> Callable[..., _Result]:
        """Return a new jitted function. `cache_key` only tells the cache's entries apart."""

        # JAX frees the compiled code together with this function, once the cache drops it.
        def specialised(*arguments: PyTree) -> _Result:
            return function(*fixed, *arguments)

        # In a profile, a program that applies a static function goes by that function's name.
        named = (
            candidate.__name__ for candidate in (*fixed, function) if inspect.isfunction(candidate)
        )
        specialised.__name__ = next(named, "program")
        return _first_alone(compiled(specialised, optimised=optimised, donate_argnums=donated))

    def call(*arguments: Any) -> _Result:
        leaves, structure = jax.tree.flatten(arguments[static:])
        # Within an entry JAX tells apart what else matters, such as dtypes and shardings.
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        with lock:
            compiled_program = program(arguments[:static], structure, shapes)
        return compiled_program(*arguments[static:])

    _cache_clearers.append(program.cache_clear)
    return call


def forget_programs() -> None:
    """Free all the programs that `kept` holds."""
    for clear in _cache_clearers:
        clear()


def on_each_device(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    layout: Layout,
    *arguments: PyTree,
    donate: bool = False,
) -> PyTree:
    """Return `function(*static, *arguments)`, which each device computes on its own share.

    The program is `kept`, and `layout` says how the arrays are shared out. With `donate`, the
    results may take over the memory of the first of the `arguments`, which must not be used again.
    """
    return (_donating if donate else _keeping)(function, static, layout, *arguments)


def with_empty_arrays_renewed(arguments: PyTree) -> PyTree:
    """Return the `arguments` of a `shard_map`, with a new array in place of each empty one.

    The compiler of jax 0.11.2 crashes if the body uses an argument that has no entries.
    """
    return jax.tree.map(lambda a: a if a.size else jnp.zeros(a.shape, a.dtype), arguments)


def _laid_out(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    layout: Layout,
    *arguments: PyTree,
) -> PyTree:
    """Call `function` under a `shard_map` with this `layout`, or plainly if there is none."""
    if layout is None:
        return function(*static, *arguments)

    def on_one_device(*shares: PyTree) -> PyTree:
        return function(*static, *with_empty_arrays_renewed(shares))

    mesh, in_specs, out_specs = layout
    specs: dict[str, Any] = {"in_specs": in_specs, "out_specs": out_specs}
    return jax.shard_map(on_one_device, mesh=mesh, check_vma=False, **specs)(*arguments)


_keeping, _donating = kept(_laid_out, static=3), kept(_laid_out, static=3, donate=(3,))


def as_one_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `function(*arguments)`, with its loops inside one CPU kernel if they call no library.

    XLA otherwise dispatches each fused operation of each pass separately, which costs several times
    the arithmetic on a few states. This matters on jax 0.10, and gains nothing on 0.12.

    No transformation may reach this function. It looks for large reductions itself, but the caller
    must make sure that no other operation calls a library: see `Program.is_small`.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(nonempty: dict[int, Array]) -> tuple[PyTree, Array]:
        all_leaves = [
            nonempty[i] if a.size else jnp.zeros(a.shape, a.dtype) for i, a in enumerate(leaves)
        ]
        # XLA aborts on such a kernel if it has an unused argument, so use a corner of each.
        corners = (lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(()) for a in nonempty.values())
        used = functools.reduce(operator.xor, (corner != 0 for corner in corners))
        return function(*jax.tree.unflatten(structure, all_leaves)), used

    nonempty = lax.optimization_barrier({i: leaf for i, leaf in enumerate(leaves) if leaf.size})
    reductions = (
        e for e in equations(kernel.trace(nonempty).jaxpr.jaxpr) if e.primitive.name in _REDUCTIONS
    )
    if any(array_type(equation.invars[0]).size >= LIBRARY_SUM for equation in reductions):
        return kernel(nonempty)[0]
    return lax.optimization_barrier(marked_as_one_kernel(kernel(nonempty)))[0]


def cores() -> int:
    """Return how many threads can compute at once."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    work: Callable[[_Item], _Result], items: Iterable[_Item], count: int
) -> list[_Result]:
    """Return `work(item)` for each item, in order, computed by `count` threads.

    The threads take on the caller's settings for x64, the default device and NumPy's errors, which
    are kept for each thread. The first exception stops the work, and is raised again here.
    """
    (x64, device), errors = thread_settings(), np.geterr()

    def with_settings(item: _Item) -> _Result:
        with jax.enable_x64(x64), jax.default_device(device), np.errstate(**errors):
            return work(item)

    # These are plain threads, since an executor takes no work once the main thread has ended.
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(waiting)
    failures: list[BaseException] = []

    def take_work() -> None:
        while not failures:
            try:
                place, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[place] = with_settings(item)
            except BaseException as failure:
                failures.append(failure)

    threads = [threading.Thread(target=take_work) for _ in range(count)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        waiting.clear()  # After an interrupt, they finish only what they have begun.
    if failures:
        raise failures[0]
    return results


def on_all_cores(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Return `work(item)` for each item, in order, with a thread for each core.

    This pays only if `work` spends its time in NumPy or XLA, which let other threads run.
    """
    items = list(items)
    if len(items) < 2 or cores() < 2:
        return [work(item) for item in items]
    return in_threads(work, items, min(cores(), len(items)))


def outside_traces(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Return `function(*arguments)` for concrete arguments, computed at once even under `jit`.

    A trace belongs to one thread, so under a trace the call is made in another.
    """
    if not is_staging():
        return function(*arguments)
    return in_threads(lambda _: function(*arguments), [None], 1)[0]


@jax.custom_batching.custom_vmap
def batch_maximum(count: Array) -> Array:
    """Return `count`, or under `vmap` its largest value in the batch.

    The result is the same for the whole batch, so it can steer a `cond` or a loop. A `cond` on a
    batched value would run both its branches.
    """
    return count


@batch_maximum.def_vmap
def _batch_maximum_vmap(axis_size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    """Return the largest of the `counts`, and False to say that it has no batch axis."""
    return batch_maximum(counts.max(initial=0)), False
