"""The same fits by SciPy, and by diffrax with optimistix, from the arguments of `koopjax.fit`.

The models' functions take their array module as `xp`, so SciPy gets plain NumPy.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

MOST_CALLS = 20_000
"""Of the field in one of SciPy's solutions. LSODA would otherwise never leave a blow-up."""


class Posed:
    """A fit as a flat vector of unknowns, with each run's own after one another."""

    def __init__(self, arguments: dict) -> None:
        self.arguments, get = arguments, arguments.get
        ys = np.asarray(arguments["ys"])
        self.ys = ys.reshape(-1, *ys.shape[-2:])
        self.ts = np.broadcast_to(arguments["ts"], self.ys.shape[:2])
        self.weights = np.nan_to_num(np.isfinite(self.ys) / get("sigma", 1.0))
        self.names = [name for name in arguments["params"] if name not in get("varying", {})]
        self.rows = len(self.ys) if get("per_run") else 1
        bounds = [get("bounds", {}).get(name, (-np.inf, np.inf)) for name in self.names]
        table = np.c_[[arguments["params"][name] for name in self.names], bounds].T
        with np.errstate(divide="ignore"):
            table = np.log(np.maximum(table, 0)) if get("log") else table
        self.guess, self.lower, self.upper = np.tile(table, self.rows)

    def params(self, v, xp):
        """Each parameter's value in each run."""
        v = (xp.exp(v) if self.arguments.get("log") else v).reshape(self.rows, -1)
        v = xp.broadcast_to(v, (len(self.ys), v.shape[1]))
        return dict(zip(self.names, v.T, strict=True)) | self.arguments.get("varying", {})

    def vector(self, params: dict) -> np.ndarray:
        """The unknowns, from parameters as `koopjax.fit` returns them."""
        table = np.transpose([np.broadcast_to(params[name], self.rows) for name in self.names])
        return (np.log(table) if self.arguments.get("log") else table).ravel()

    def rate(self, t, x, p, xp):
        return self.arguments["f"](x, p, *[t] * ("inputs" in self.arguments), xp=xp)

    def outputs(self, x, p, xp):
        return self.arguments["observe"](x, p, xp=xp) if "observe" in self.arguments else x

    def x0(self, p, run, xp):
        x0 = self.arguments["x0"]
        return x0(p, xp=xp) if callable(x0) else xp.asarray(np.atleast_2d(x0))[run]

    def residuals(self, model, xp):
        return xp.where(self.weights > 0, (model - self.ys) * self.weights, 0).ravel()


def scipy_residuals(posed: Posed, method: str, tol: float, most_calls=np.inf):
    """With all the runs stacked into one system, which NumPy vectorises."""
    count, (times, places) = len(posed.ys), np.unique(posed.ts, return_inverse=True)

    def states(x0, p):
        calls, failed = itertools.count(), np.full((*x0.shape, len(times)), np.nan)

        def rate(t, x):
            if next(calls) > most_calls:
                raise OverflowError
            return posed.rate(t, x.reshape(x0.shape), p, np).ravel()

        span, atol = (0, times[-1]), tol * min(abs(x0).max(), 1)
        try:
            run = solve_ivp(rate, span, x0.ravel(), method, times, rtol=tol, atol=atol)
        except OverflowError:
            return failed
        return run.y.reshape(failed.shape) if run.success else failed

    def residuals(v):
        every = posed.params(v, np)
        own = [{name: float(values[i]) for name, values in every.items()} for i in range(count)]
        x0 = [posed.x0(p, i, np) for i, p in enumerate(own)]
        if count == 1:  # NumPy's scalars are quicker than its arrays of one.
            xs = [states(x0[0], own[0])]
        else:
            both = states(np.transpose(x0), every if posed.rows > 1 else own[0])
            xs = [both[:, i, at] for i, at in enumerate(places.reshape(count, -1))]
        model = [posed.outputs(x, p, np).T for x, p in zip(xs, own, strict=True)]
        return posed.residuals(np.array(model), np)

    return residuals


def true_sse(posed: Posed, v) -> float:
    return float((scipy_residuals(posed, "LSODA", 1e-12)(np.asarray(v)) ** 2).sum())


def by_scipy(posed: Posed, method: str, tol: float, patience=np.inf) -> np.ndarray:
    """It raises `TimeoutError` after `patience` seconds."""
    residuals = scipy_residuals(posed, method, tol, MOST_CALLS)
    deadline = time.perf_counter() + patience
    size = len(posed.names)
    units = np.ones_like(posed.guess) if posed.arguments.get("log") else abs(posed.guess)

    def jacobian(v):
        # One difference moves a parameter in every run, and its step suits the tolerance.
        here = last[v.tobytes()]
        columns = np.zeros((posed.rows, posed.ys.size // posed.rows, len(v)))
        for j in range(size):
            step = np.where(np.arange(len(v)) % size == j, 0.1 * tol**0.5 * units, 0)
            change = (residuals(v + step) - here).reshape(posed.rows, -1) / step[j]
            columns[np.arange(posed.rows), :, np.arange(j, len(v), size)] = change
        return np.nan_to_num(columns.reshape(-1, len(v)))

    def remembered(v):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return last.setdefault(v.tobytes(), residuals(v))

    last, bounds = {}, (posed.lower, posed.upper)
    with np.errstate(all="ignore"):
        options = {"x_scale": units, "ftol": 1e-7, "max_nfev": 200}
        return least_squares(remembered, posed.guess, jacobian, bounds, **options).x


def by_optimistix(posed: Posed, method: str, tol: float) -> np.ndarray:
    """Levenberg-Marquardt as one compiled call. It has no bounds, so the unknowns are clipped."""
    import diffrax
    import optimistix

    units = np.ones_like(posed.guess) if posed.arguments.get("log") else abs(posed.guess)

    def one(run, ts, p):
        xs = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, p: posed.rate(t, x, p, jnp)),
            getattr(diffrax, method)(),
            0.0,
            ts[-1],
            None,
            posed.x0(p, run, jnp),
            p,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        return posed.outputs(xs.T, p, jnp).T

    def unknowns(z):
        return jnp.clip(z * units, posed.lower, posed.upper)

    def residuals(z, _):
        model = jax.vmap(one)(jnp.arange(len(posed.ys)), posed.ts, posed.params(unknowns(z), jnp))
        return posed.residuals(model, jnp)

    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    first = jnp.asarray(posed.guess / units)
    found = optimistix.least_squares(residuals, solver, first, max_steps=200, throw=False)
    return np.asarray(unknowns(found.value))
