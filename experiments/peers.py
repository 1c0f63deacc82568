"""The integrators that koopjax is measured against, each set up as well as we know how.

A peer is a function from a field, times and a tolerance to a solver: a function of the states.
diffrax, optimistix and heyoka are optional, and are imported only when used.
"""

import importlib.util
import math

import jax
import jax.numpy as jnp
import numpy as np

from experiments.clouds import GM, J2, RADIUS


def installed(*names: str) -> bool:
    return all(importlib.util.find_spec(name) is not None for name in names)


def diffrax_solution(
    f, ts, tol: float, method: str, adjoint=None, weights=1.0, landing=False, max_steps=2**16
):
    """A function `(x0, params) -> (T, m)` for one state.

    `weights` scale the absolute tolerance. With `landing`, steps end on the times.
    """
    import diffrax

    term = diffrax.ODETerm(lambda t, x, params: f(x, params))
    saveat = diffrax.SaveAt(t1=True) if len(ts) == 1 else diffrax.SaveAt(ts=jnp.asarray(ts))

    controller = diffrax.PIDController(rtol=tol, atol=tol * weights)
    if landing:
        controller = diffrax.ClipStepSizeController(controller, step_ts=jnp.asarray(ts))

    def one(x0, params):
        return diffrax.diffeqsolve(
            term,
            getattr(diffrax, method)(),
            0.0,
            float(ts[-1]),
            None,
            x0,
            params,
            saveat=saveat,
            stepsize_controller=controller,
            max_steps=max_steps,
            adjoint=adjoint or diffrax.ForwardMode(),  # A plain loop, with no checkpoints.
            throw=False,
        ).ys

    return one


def diffrax_solver(f, params, ts, tol: float, method: str, chunk=None, weights=1.0, own: int = 0):
    """Jitted and vmapped. With `chunk`, it takes that many states at a time, to stay in cache.

    The last `own` components do not move, so diffrax gets them as arguments.
    """

    def field(x, mine):
        return f(jnp.concatenate([x, mine]), params)[: len(x)] if own else f(x, params)

    def one(point):
        x, mine = jnp.split(point, [len(point) - own])
        return diffrax_solution(field, ts, tol, method, weights=weights)(x, mine)

    @jax.jit
    def solve(x0):
        if chunk is None or chunk >= len(x0):
            return jax.vmap(one)(x0)
        return jax.lax.map(one, x0, batch_size=chunk)

    return solve


def equations(name: str) -> list:
    """A field of `problems` or `clouds` for heyoka. Each state's own parameters are its `par`s."""
    import heyoka as hy

    variables = hy.make_vars(*(f"x{i}" for i in range(40)))
    x, y, z, u, v, w = variables[:6]
    match name:
        case "weak" | "dense" | "strong":
            rates = [y, -x - (1.0 if name == "strong" else 0.01) * (x * x * x)]
        case "halo":
            mu = 1.215058560962404e-2
            a = (1 - mu) * hy.sum([(x + mu) * (x + mu), y * y, z * z]) ** -1.5
            b = mu * hy.sum([(x - (1 - mu)) * (x - (1 - mu)), y * y, z * z]) ** -1.5
            along = 2 * v + x - a * (x + mu) - b * (x - (1 - mu))
            rates = [u, v, w, along, -2 * u + y - (a + b) * y, -(a + b) * z]
        case "satellite":
            square = hy.sum([x * x, y * y, z * z])
            pull, flattening = -GM * square**-1.5, 1.5 * J2 * RADIUS**2 / square
            level = 1 + flattening * (1 - 5 * (z * z) / square)
            rates = [
                u,
                v,
                w,
                pull * level * x,
                pull * level * y,
                pull * (level + 2 * flattening) * z,
            ]
        case "two-body":
            pull = -1e9 * GM * hy.sum([x * x, y * y, z * z]) ** -1.5  # In metres.
            rates = [u, v, w, pull * x, pull * y, pull * z]
        case "kepler":
            pull = -((x * x + y * y) ** -1.5)
            rates = [z, u, pull * x, pull * y]
        case "projectile":
            drag = -0.005 * hy.sqrt(z * z + u * u)
            rates = [z, u, drag * z, drag * u - 9.81]
        case "lorenz96":
            r = variables
            rates = [(r[(i + 1) % 40] - r[i - 2]) * r[i - 1] - r[i] + 8 for i in range(40)]
        case "epidemic":
            infected, onset = hy.par[0] * x * z, hy.par[1] * y
            rates = [-infected, infected - onset, onset - hy.par[2] * z]
        case "separatrix":
            rates = [y, -hy.sin(x)]
    return list(zip(variables, rates, strict=False))


def forget_heyoka_compilations() -> None:
    """So that a first call is one. heyoka keeps compiled code in memory and on disk."""
    import heyoka as hy

    if hasattr(hy.llvm_state, "set_diskcache_enabled"):
        hy.llvm_state.set_diskcache_enabled(False)
    hy.llvm_state.clear_memcache()


def heyoka_solver(system: list, ts, tol: float, width: int, compact: bool = False):
    """Batch mode on one core. The number of states must be a multiple of `width`."""
    import heyoka as hy

    m = len(system)
    integrator = hy.taylor_adaptive_batch(
        system, np.ones((m, width)), tol=tol, fast_math=True, compact_mode=compact
    )
    grid, zero = np.repeat(np.asarray(ts, float)[:, None], width, 1), np.zeros(width)
    state, own, end = integrator.state, integrator.pars, float(ts[-1])

    def solve(x0):
        batches = np.ascontiguousarray(
            np.asarray(x0).reshape(-1, width, m + len(own)).swapaxes(1, 2)
        )
        ys = np.empty((len(batches), len(ts), m, width))
        for x, y in zip(batches, ys, strict=True):
            integrator.set_time(zero)
            state[:] = x[:m]
            if len(own):
                own[:] = x[m:]
            if len(ts) == 1:
                integrator.propagate_until(end)
                y[0] = state
            else:
                y[:] = integrator.propagate_grid(grid)[-1]
        return ys  # In heyoka's own layout: `heyoka_states` rearranges it, off the clock.

    return solve


def heyoka_states(ys: np.ndarray) -> np.ndarray:
    return np.moveaxis(ys, -1, 1).reshape(-1, *ys.shape[1:3])


def taylor_map(system: list, centre: np.ndarray, ts, order: int):
    """heyoka's Taylor map about the centre of the box, for the last time."""
    import heyoka as hy

    m, system = len(centre), hy.var_ode_sys(system, hy.var_args.vars, order)
    integrator = hy.taylor_adaptive(system, centre.tolist(), tol=1e-12, compact_mode=True)
    integrator.propagate_until(float(ts[-1]))
    # The integrator's own `eval_taylor_map` takes one state a call. A compiled function of the
    # same polynomial takes a batch, and is much faster.
    offsets = hy.make_vars(*(f"d{i}" for i in range(m)))
    terms = [[] for _ in range(m)]
    for i, derivative in enumerate(integrator.state):
        component, *powers = integrator.get_mindex(i)
        coefficient = derivative / math.prod(map(math.factorial, powers))
        terms[component].append((tuple(powers), coefficient))
    polynomials = [_horner([t for t in some if t[1]], offsets) for some in terms]
    compiled = hy.cfunc(polynomials, offsets, fast_math=True)

    last = {}

    def solve(x0):
        if last.get("given") is not x0:  # Only a first call pays for heyoka's layout.
            last.update(given=x0, arranged=np.ascontiguousarray((np.asarray(x0) - centre).T))
        return compiled(last["arranged"]).T[:, None]

    return solve


def _horner(terms, variables):
    import heyoka as hy

    if not variables or not terms:
        return hy.expression(float(terms[0][1]) if terms else 0.0)
    total = hy.expression(0.0)
    for power in range(max(powers[0] for powers, _ in terms), -1, -1):
        inner = [(powers[1:], c) for powers, c in terms if powers[0] == power]
        total = total * variables[0] + _horner(inner, variables[1:])
    return total


def diffrax_fitter(f, ts, x0, ys, tol: float, method: str):
    """optimistix's Levenberg-Marquardt over diffrax, for Duffing's eps, as one compiled call."""
    import lineax
    import optimistix

    one = diffrax_solution(f, ts, tol, method)

    def residuals(eps, data):
        return jax.vmap(one, (0, None))(data[0], {"eps": eps}) - data[1]

    # It stops on a step this small, which is as loose as leaves eps within 1e-7.
    solver = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-3, linear_solver=lineax.QR())

    @jax.jit
    def fit(guess, data):
        return optimistix.least_squares(residuals, solver, guess, data, throw=False).value

    return lambda guess: fit(jnp.asarray(guess), (x0, ys))
