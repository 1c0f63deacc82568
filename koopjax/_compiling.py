"""How programs are compiled, kept and run: XLA's options, a bounded cache, and the cores."""

import collections
import functools
import inspect
import operator
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import is_staging, is_transformed
from koopjax._jax_internals import array_type, equations, marked_as_one_kernel, thread_settings

_Result = TypeVar("_Result")

Layout = tuple[Any, Any, Any] | None
"""A mesh, with the specs of a program's arguments and of its results. None on a single device."""

_OPTIONS = (("xla_cpu_prefer_vector_width", 512), ("xla_backend_optimization_level", 2))
"""Elementwise loops run up to twice as fast so wide. Level 3 only takes longer to compile."""

_UNOPTIMISED = (("xla_backend_optimization_level", 0),)

LIBRARY_SUM = 2**12
"""XLA hands a reduction of so many numbers to a library, which one kernel cannot call."""

_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "pmax")

PROGRAMS_KEPT = 32
"""Compiled programs of one kind that are kept. Each holds megabytes and dozens of memory maps."""

remembered = functools.lru_cache(maxsize=PROGRAMS_KEPT)
"""For what is worked out from a captured function. It is forgotten as soon as its programs are."""

_unknown_options: set[str] = set()
_caches: list[Any] = []  # One for each function that is `kept`.


def on_cpu() -> bool:
    """Whether the choices that were tuned for CPUs apply."""
    return jax.default_backend() == "cpu"


def compiled(
    function: Callable[..., Any], *, optimised: bool = True, **settings: Any
) -> Callable[..., Any]:
    """`jax.jit(function, **settings)`. Only an outermost call may have options, so only it does.

    A program that is not `optimised` compiles in half the time, which suits a few numbers.
    """
    nested = jax.jit(function, **settings)

    @functools.cache
    def outermost(chosen: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=dict(chosen), **settings) if chosen else nested

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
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
    """A compiled `function` for several threads. They wait for its first call, which compiles."""
    lock, is_ready = threading.RLock(), threading.Event()

    def call(*arguments: Any) -> _Result:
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
    """`function`, compiled for each shape of arguments. Only the latest programs are kept.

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
    def program(fixed: tuple[Any, ...], *kind: Any) -> Callable[..., _Result]:
        def own(*arguments: Any) -> _Result:  # JAX frees the code together with this function.
            return function(*fixed, *arguments)

        # In a profile, a program that applies a static function goes by that function's name.
        named = (each.__name__ for each in (*fixed, function) if inspect.isfunction(each))
        own.__name__ = next(named, "program")
        return _first_alone(compiled(own, optimised=optimised, donate_argnums=donated))

    def call(*arguments: Any) -> _Result:
        leaves, structure = jax.tree.flatten(arguments[static:])
        # Within an entry JAX tells apart what else matters, such as dtypes and shardings.
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        with lock:
            found = program(arguments[:static], structure, shapes)
        return found(*arguments[static:])

    _caches.append(program)
    return call


def forget_programs() -> None:
    """Free all the programs that `kept` holds."""
    for cache in _caches:
        cache.cache_clear()


def on_each_device(
    function: Callable[..., Any], static: Any, layout: Layout, *arguments: Any, donate: bool = False
) -> Any:
    """`function(*static, *arguments)` as one kept program, which each device runs on its own share.

    With `donate`, the first of the `arguments` is used up.
    """
    return (_donating if donate else _keeping)(function, static, layout, *arguments)


def _laid_out(function: Callable[..., Any], static: Any, layout: Layout, *arguments: Any) -> Any:
    each = functools.partial(function, *static)
    if layout is None:
        return each(*arguments)
    mesh, given, returned = layout
    specs: dict[str, Any] = {"in_specs": given, "out_specs": returned}
    return jax.shard_map(each, mesh=mesh, check_vma=False, **specs)(*arguments)


_keeping, _donating = kept(_laid_out, static=3), kept(_laid_out, static=3, donate=(3,))


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with its loops inside one CPU kernel if they call no library.

    XLA otherwise dispatches each fused operation of each pass separately, which costs several
    times the arithmetic on a few states. No transformation may reach it. The caller
    answers for all operations but reductions: see `Program.is_plain`. This matters on jax 0.10,
    and gains nothing on 0.12.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(given: dict[int, Array]) -> Any:
        whole = [given[i] if a.size else jnp.zeros(a.shape, a.dtype) for i, a in enumerate(leaves)]
        # XLA aborts on such a kernel if it has an unused argument, so use a corner of each.
        corners = (lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(()) for a in given.values())
        used = functools.reduce(operator.xor, (corner != 0 for corner in corners))
        return function(*jax.tree.unflatten(structure, whole)), used

    given = lax.optimization_barrier({i: leaf for i, leaf in enumerate(leaves) if leaf.size})
    sums = (
        e for e in equations(kernel.trace(given).jaxpr.jaxpr) if e.primitive.name in _REDUCTIONS
    )
    if any(array_type(equation.invars[0]).size >= LIBRARY_SUM for equation in sums):
        return kernel(given)[0]
    return lax.optimization_barrier(marked_as_one_kernel(kernel(given)))[0]


def cores() -> int:
    """How many threads can compute at once."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Any], _Result], items: Iterable[Any], count: int) -> list[_Result]:
    """`work` on each item, in `count` threads that take on the caller's own settings."""
    (x64, device), errors = thread_settings(), np.geterr()

    def with_settings(item: Any) -> _Result:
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


def on_all_cores(work: Callable[[Any], _Result], items: Iterable[Any]) -> list[_Result]:
    """`work` on each item. It must spend its time in NumPy or XLA, which let other threads run."""
    items = list(items)
    if len(items) < 2 or cores() < 2:
        return [work(item) for item in items]
    return in_threads(work, items, min(cores(), len(items)))


def outside_traces(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """`function` on concrete arguments, computed now even under `jit`: a trace is per thread."""
    if not is_staging():
        return function(*arguments)
    return in_threads(lambda _: function(*arguments), [None], 1)[0]


@jax.custom_batching.custom_vmap
def batch_maximum(count: Array) -> Array:
    """`count`, or under `vmap` its largest value: a batched `cond` would run both branches."""
    return count


@batch_maximum.def_vmap
def _(axis_size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return batch_maximum(counts.max(initial=0)), False
