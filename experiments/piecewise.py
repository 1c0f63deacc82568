"""Random piecewise linear models, against their exact values and derivatives.

    python -m experiments.piecewise

A linear pair is driven by a pulse in time, and gets a dose. A third component runs up a ramp whose
pace switches halfway, and which also switches the pair's matrix. At the top it is reset, and so is
the pair. Every moment at which something happens is known, so the exact solution is a product of
exponentials. A complex step through it gives the exact derivatives.

In float32, a derivative along a direction of the inputs' own sizes is wrong if it errs by more
than `tol`, times its size where that is above 1. The script rewrites a table in docs/limits.md.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import koopjax as kj
from experiments.common import as_posed, is_float32, publish

FLOAT32_TOL = 2e-4
SIZES = {"low": 4, "high": 4, "push": 2, "mix": 4, "dose": 2, "paces": 2, "x0": 2}
SIZES |= dict.fromkeys(["start", "width", "when", "middle", "top"], 1)


def draw(rng, stiff, widths):
    p = {name: rng.uniform(-1, 1, size) for name, size in SIZES.items()}
    p["low"][[0, 3]] -= 1, 10 ** rng.uniform(4, 7) if stiff else 1
    p["high"][[0, 3]] -= 1
    p["paces"], p["width"] = rng.uniform(1, 6, 2), 10 ** rng.uniform(*widths, 1)
    p["start"], p["when"], p["middle"] = rng.uniform(0.05, 0.85, (3, 1))
    p["top"] = rng.uniform(0.9, 1.5, 1)
    return as_posed(p)


def field(x, p, t):
    is_low, since = x[2] < p["middle"][0], t - p["start"][0]
    pulse = jnp.where((since >= 0) & (since < p["width"][0]), p["push"] / p["width"], 0)
    matrix = jnp.where(is_low, p["low"], p["high"]).reshape(2, 2)
    return jnp.append(matrix @ x[:2] + pulse, jnp.where(is_low, *p["paces"]))


def ours(p, stiff=None):
    return kj.solve(
        field,
        jnp.append(p["x0"], 0),
        [0.5, 1.0],
        p,
        inputs=lambda t: t,
        jumps=lambda p: kj.Jumps(p["when"], jnp.append(p["dose"], 0)[None]),
        event=kj.Event(
            lambda x, p: x[2] - p["top"][0],
            reset=lambda x, p: jnp.append(p["mix"].reshape(2, 2) @ x[:2], 0),
            direction=1,
        ),
        tol=FLOAT32_TOL if is_float32() else 1e-8,
        stiff=stiff,
    )


def exact(p):
    (start,), (width,), (when,), (middle,), (top,) = (p[name] for name in list(SIZES)[-5:])
    rise = middle / p["paces"][0]
    period = rise + (top - middle) / p["paces"][1]
    moments = [(start, "on"), (start + width, "off"), (when, "dose"), (0.5, "out"), (1.0, "out")]
    moments += [(n * period + rise, "high") for n in range(8)]
    moments += [(n * period, "low") for n in range(1, 8)]
    x, now, side, push, ys, resets = p["x0"], 0, "low", 0 * p["push"], [], 0
    for time, kind in sorted((m for m in moments if m[0].real <= 1), key=lambda m: m[0].real):
        matrix = np.zeros((3, 3), complex)
        matrix[:2, :2], matrix[:2, 2] = p[side].reshape(2, 2), push
        x, now = (scipy.linalg.expm(matrix * (time - now)) @ np.append(x, 1))[:2], time
        push = {"on": p["push"] / width, "off": 0 * push}.get(kind, push)
        side = kind if kind in p and kind != "dose" else side
        if kind == "low":
            x, resets = p["mix"].reshape(2, 2) @ x, resets + 1
        elif kind == "dose":
            x = x + p["dose"]
        elif kind == "out":
            ys.append(x)
    return np.array(ys), resets


@functools.partial(
    jax.jit, static_argnums=2, compiler_options={"xla_backend_optimization_level": 1}
)
def with_slopes(models, directions, stiff):
    def outputs(p):
        sol = ours(p, stiff)
        return sol.ys[:, :2], sol

    return jax.vmap(lambda p, move: jax.jvp(outputs, (p,), (move,), has_aux=True))(
        models, directions
    )


class Results(NamedTuple):
    """Each array has a first axis of models."""

    values: np.ndarray
    slopes: np.ndarray
    resets: np.ndarray


def compared(
    rng, count: int, stiff: int, widths=(-6, -1), *, explicit=False
) -> tuple[Results, Results]:
    """Our results and the exact ones, for `count` models of which the first few are `stiff`.

    The pulses last between the two powers of ten in `widths`. With `explicit`, the implicit method
    is left out, which halves the time to compile.
    """
    models = [draw(rng, i < stiff, widths) for i in range(count)]
    # Each input changes by about its own size.
    moves = [{name: a * rng.uniform(-1, 1, a.shape) for name, a in p.items()} for p in models]
    moves = as_posed(moves)
    stacked = (jax.tree.map(lambda *a: np.stack(a), *each) for each in (models, moves))
    ys, slopes, sol = with_slopes(*stacked, False if explicit else None)
    stepped = (
        jax.tree.map(lambda a, b: a + 1e-30j * b, *pair) for pair in zip(models, moves, strict=True)
    )
    expected, resets = map(np.array, zip(*map(exact, stepped), strict=True))
    found = Results(*map(np.asarray, (ys, slopes, sol.event_count[:, 0])))
    return found, Results(expected.real, expected.imag * 1e30, resets)


def excess(found: Results, right: Results) -> tuple[np.ndarray, np.ndarray]:
    """Each model's error in float32 over what is allowed, in its values and in its derivatives."""
    size = np.maximum(abs(right.slopes).max((1, 2)), 1)
    values, slopes = (abs(found[i] - right[i]).max((1, 2)) / FLOAT32_TOL for i in (0, 1))
    return values, slopes / size


def main() -> None:
    jax.config.update("jax_enable_x64", False)
    count, stiff = 400, 32
    excesses = excess(*compared(np.random.default_rng(0), count, stiff))
    table = [["Piecewise models", "Cases", "NaN", "Finite and wrong", "Worst error, in `tol`"]]
    for name, found in zip(["values", "derivatives"], excesses, strict=True):
        for kind, some in [(name, found[stiff:]), (f"{name}, stiff", found[:stiff])]:
            counts = len(some), np.isnan(some).sum(), (some > 1).sum()
            table.append([kind, *map(str, counts), f"{np.nan_to_num(some).max():.2g}"])
    publish("limits.md", "piecewise in float32", table)
    raise SystemExit(any((found > 1).any() for found in excesses))


if __name__ == "__main__":
    main()
