"""`jax.jit`, with the options that suit a CPU wherever XLA takes them."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from koopjax._checks import is_staging, is_traced

Options = tuple[tuple[str, Any], ...]

QUICK: Options = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))
"""For programs that take longer to compile than to run. They compile in about half the time."""

WIDE: Options = (("xla_cpu_prefer_vector_width", 512),)
"""For long elementwise loops."""


def on_cpu() -> bool:
    """Whether the choices that were tuned for CPUs apply."""
    return jax.default_backend() == "cpu"


def compiled(
    function: Callable[..., Any], options: Options = QUICK, **settings: Any
) -> Callable[..., Any]:
    """`jax.jit(function, **settings)`. Only an outermost call may have options, so only it does."""
    nested = jax.jit(function, **settings)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        known = dict(filter(_is_known, options)) if on_cpu() else {}
        return jax.jit(function, compiler_options=known, **settings) if known else nested

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        inside = is_traced(arguments, keywords) or is_staging()
        return (nested if inside else outermost())(*arguments, **keywords)

    return call


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
