"""Is a finite derivative ever wrong? A seeded sweep over systems with exact solutions.

    python -m experiments.derivative_sweep [--share 1] [--float32] [--clouds | MODE ...]

Each system is linear, stiff or not, and is seen through a random nonlinear change of coordinates.
Its components differ in scale by up to 1e12. A quarter start at an equilibrium and a quarter near
one, and half have parameters that are zero. Half have the default tolerance. Each mode has cases
of its own: `grad`, `jacfwd`, `hessian`, and `grad` in 66 inputs, which takes the steps backward.
It rewrites a table in docs/limits.md.

With `--clouds`, each case is a cloud around its start, under `jit`, and every Jacobian is compared.

With `--float32`, x64 is off and there are a tenth as many cases. The tolerances have 2 to 4.5
digits and not 3 to 9, and the fast rates go up to 1e4 and not 1e5. A NaN is then no fault.
"""

import argparse
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.common import as_posed, is_float32, publish

M, SHARES = 3, 60
TS = np.array([0.3, 2.0, 7.0])
COUNTS = {"grad": 1800, "jacfwd": 1800, "grad in many": 1200, "hessian": 200}
CLOUDS, CLOUD = 20, 2048  # How many there are, and the states in each.


class Case(NamedTuple):
    inputs: Any  # The initial state, a factor on the rates, a drain, and a push.
    rates: Any  # The eigenvalues: a real one, and the real and imaginary parts of a pair.
    basis: Any
    inverse: Any
    pushes: Any  # (2, M) In proportion to the push, and to its square.
    shear: Any
    scale: Any
    tol: Any
    weights: Any  # Of the outputs, in a loss.
    shares: Any  # Their mean is a further factor on the rates.


def linear(x, case):
    """The coordinates in which the motion is linear."""
    u = jnp.sinh(x / case.scale)
    return case.inverse @ (u + case.shear * jnp.array([0, u[0] ** 2, u[0] * u[1]]))


def nonlinear(z, case):
    y = case.basis @ z
    second = y[1] - case.shear[1] * y[0] ** 2
    return case.scale * jnp.arcsinh(jnp.array([y[0], second, y[2] - case.shear[2] * y[0] * second]))


def _constants(case):
    factor, drain, push = case.inputs[-3:]
    rates = factor * case.shares.mean() * case.rates - drain * jnp.array([1, 1, 0])
    return rates, push * case.pushes[0] + push**2 * case.pushes[1]


def field(x, case):
    z, ((real, decay, turn), push) = linear(x, case), _constants(case)
    rate = jnp.array([real * z[0], decay * z[1] - turn * z[2], turn * z[1] + decay * z[2]]) + push
    return jax.jvp(lambda z: nonlinear(z, case), (z,), (rate,))[1]


def exact(case):
    z, ((real, decay, turn), push) = linear(case.inputs[:M], case), _constants(case)

    def at(t):
        rates = jnp.array([real, decay + 1j * turn])
        start, force = (jnp.array([a[0], a[1] + 1j * a[2]]) for a in (z, push))
        end = jnp.exp(rates * t) * (start + force / rates) - force / rates
        return nonlinear(jnp.array([end[0].real, end[1].real, end[1].imag]), case)

    return jax.vmap(at)(TS)


def ours(case):
    params = case._replace(inputs=case.inputs[M:], tol=None)
    return kj.solve(field, case.inputs[:M], TS, params, tol=case.tol).ys


def drawn(seed: int) -> Case:
    rng = np.random.default_rng([2027, seed])
    real, decay = -(10.0 ** rng.uniform(-1, 0.5, 2))
    if rng.random() < 0.4:
        real = -(10.0 ** rng.uniform(2, 4 if is_float32() else 5))
    elif rng.random() < 0.2:
        real = rng.uniform(0.1, 0.5)
    basis = np.linalg.qr(rng.normal(size=(M, M)))[0] * rng.uniform(0.5, 1, M)
    scale = 10.0 ** (rng.uniform(-6, 6, M) * (rng.random() < 0.5))
    nearness = [0, 10.0 ** -rng.uniform(3, 12), 1, 1][seed % 4]
    drain, push = rng.uniform(0.01, 0.3, 2) * (seed % 8 >= 4) * [1, nearness]
    x0 = scale * nearness * rng.uniform(-1, 1, M)
    return Case(
        np.r_[x0, rng.uniform(0.5, 2), drain, push],
        np.array([real, decay, rng.uniform(0.5, 5)]),
        basis,
        np.linalg.inv(basis),
        rng.normal(size=(2, M)),
        rng.uniform(-0.5, 0.5, M),
        scale,
        scale * 10.0 ** -(rng.uniform(2, 4.5) if is_float32() else rng.uniform(3, 9)),
        rng.uniform(-1, 1, (len(TS), M)) / scale,
        rng.uniform(0.5, 1.5, SHARES),
    )


def differentiated(solution, mode):
    """From a case to its derivative, with the outputs' axes first."""

    def of_inputs(inputs, case):
        return solution(case._replace(inputs=inputs))

    def loss(inputs, shares, case):
        return (case.weights * solution(case._replace(inputs=inputs, shares=shares))).sum()

    return {
        "grad": lambda case: jax.grad(loss)(case.inputs, case.shares, case),
        "jacfwd": lambda case: jax.jacfwd(of_inputs)(case.inputs, case),
        "hessian": lambda case: jax.hessian(loss)(case.inputs, case.shares, case),
        "grad in many": lambda case: jnp.hstack(
            jax.grad(loss, (0, 1))(case.inputs, case.shares, case)
        ),
    }[mode]


@functools.partial(jax.jit, static_argnums=0)
def _exactly(mode: str, cases: Case) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(differentiated(exact, mode))(cases), jax.vmap(exact)(cases)


def excess(cases: Case, mode: str, found: np.ndarray | None = None) -> np.ndarray:
    """For each case, the largest error over what is promised. NaN where there is no derivative.

    All is measured in the components' scales, and a start near zero is given the size of its scale.
    The derivatives are found one case at a time, unless they are given.
    """
    call, count = jax.jit(differentiated(ours, mode)), len(cases.inputs)
    if found is None:
        found = np.stack([call(jax.tree.map(lambda a, i=i: a[i], cases)) for i in range(count)])
    default = 3e-4 if is_float32() else 1e-8
    with jax.enable_x64(True):
        right, motion = map(np.asarray, _exactly(mode, cases))
        motion = motion / cases.scale[:, None]
    units = np.c_[cases.scale, np.where(cases.inputs == 0, 1, abs(cases.inputs))[:, M:]]
    if mode == "grad in many":  # A probe knows only the own sizes of the inputs.
        own = abs(cases.inputs[:, :M])
        units = np.c_[np.where(own > 0, own, cases.scale), units[:, M:], cases.shares]
    units = {
        "jacfwd": units[:, None, None] / cases.scale[:, None, :, None],
        "hessian": units[:, None] * units[..., None],
    }.get(mode, units)
    error, size = ((abs(a) * units).reshape(count, -1).max(1) for a in (found - right, right))
    if cases.tol is None:
        return error / (default * np.maximum(size, 1))
    tol = (cases.tol / cases.scale).max(1)
    reach = np.maximum(abs(motion).max((1, 2)), abs(cases.inputs[:, :M] / cases.scale).max(1))
    relative = np.where(reach > tol, tol / np.maximum(reach, 1e3 * tol), default)
    return error / np.maximum(tol, relative * size)


@jax.jit
def _jacobians_of_cloud(case: Case, x0: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """Each state's Jacobian in its inputs, and how many of the states were mapped."""

    def solution(shift, params):
        sol = kj.solve(field, x0 + shift, TS, case._replace(inputs=params, tol=None), tol=case.tol)
        return sol.ys, sol._counts[:2].sum()

    parts, mapped = jax.jacfwd(solution, (0, 1), has_aux=True)(jnp.zeros(M), case.inputs[M:])
    return jnp.concatenate(parts, -1), mapped


def of_cloud(seed: int) -> tuple[float, float]:
    """The largest `excess` in a cloud around a case's start, and the share that was mapped."""
    case, rng = as_posed(drawn(seed)), np.random.default_rng([2028, seed])
    offsets = rng.uniform(-1, 1, (CLOUD, M)) if seed % 2 else rng.normal(size=(CLOUD, M)) / 3
    x0 = as_posed(case.inputs[:M] + case.scale * offsets * 10 ** -rng.uniform(0.7, 3))
    found, mapped = _jacobians_of_cloud(case, x0)
    cases = jax.tree.map(lambda a: np.broadcast_to(a, (CLOUD, *a.shape)), case)
    cases = cases._replace(inputs=np.c_[x0, cases.inputs[:, M:]])
    worst = excess(cases, "jacfwd", np.asarray(found)).max()
    print(f"{seed}: fastest rate {case.rates[0]:.2g}, {mapped} mapped, {worst:.2g} tol", flush=True)
    return worst, int(mapped) / CLOUD


def sweep_clouds(count: int) -> tuple[list[list[str]], int]:
    """The table for so many clouds, and how many of them are faulty."""
    worst, shares = np.array([of_cloud(seed) for seed in range(50_000, 50_000 + count)]).T
    print("NaN:", np.flatnonzero(np.isnan(worst)), "wrong:", np.flatnonzero(worst > 1))
    counts = np.isnan(worst).sum(), (worst > 1).sum()
    heads = ["Clouds", "Mapped", "With a NaN", "Finite and wrong", "Worst error, in `tol`"]
    row = [str(count), f"{shares.mean():.0%}", *map(str, counts), f"{np.nanmax(worst):.2g}"]
    return [heads, row], counts[1] if is_float32() else sum(counts)


def stacked(seeds) -> Case:
    return as_posed(jax.tree.map(lambda *parts: np.stack(parts), *map(drawn, seeds)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--share", type=float, default=1.0, help="of the cases")
    parser.add_argument("modes", nargs="*", default=list(COUNTS))
    parser.add_argument("--float32", action="store_true", help="with x64 off")
    parser.add_argument("--clouds", action="store_true", help="large clouds inside jax.jit")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", not args.float32)
    if args.clouds:
        table, faults = sweep_clouds(round(args.share * CLOUDS))
        is_whole = args.share >= 1 and not args.float32
        publish("limits.md" if is_whole else None, "derivatives of clouds", table)
        raise SystemExit(bool(faults))
    share = args.share / 10 if args.float32 else args.share
    table, faults = [["Derivative", "Cases", "NaN", "Finite and wrong", "Worst error, in `tol`"]], 0
    for mode in args.modes:
        first, half = 10_000 * list(COUNTS).index(mode), round(share * COUNTS[mode] / 2)
        given, default = (stacked(range(start, start + half)) for start in (first, first + half))
        found = np.r_[excess(given, mode), excess(default._replace(tol=None), mode)]
        missing, wrong = np.flatnonzero(np.isnan(found)), np.flatnonzero(found > 1)
        print(mode, "NaN:", missing[:20], "wrong:", wrong[:20], found[wrong[:20]], flush=True)
        counts = len(found), len(missing), len(wrong)
        table.append([mode, *(f"{n:,}" for n in counts), f"{np.nanmax(found):.2g}"])
        faults += len(wrong) + (0 if args.float32 else len(missing))
    is_whole = args.share >= 1 and (args.float32 or len(args.modes) == len(COUNTS))
    name = "derivatives in float32" if args.float32 else "derivatives"
    publish("limits.md" if is_whole else None, name, table)
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
