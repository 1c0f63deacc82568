"""`fit`: parameters from trajectories."""

from collections.abc import Callable
from typing import Any

from jax import Array

from koopjax._checks import as_count
from koopjax._fitting.problem import state
from koopjax._fitting.result import FitResult, summarise
from koopjax._fitting.search import search
from koopjax._flow.effort import planning


def fit(
    f: Callable[..., Any],
    ts: Any,
    ys: Any,
    params: Any,
    *,
    x0: Any = None,
    fit_x0: Any = True,
    t0: Any = None,
    observe: Callable[[Array], Any] | None = None,
    sigma: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    inputs: Any = None,
    loss: str | None = None,
    optimizer: Any = None,
    max_steps: int = 300,
) -> FitResult:
    """Estimate the parameters of `dx/dt = f(x, params)`, and the initial states, from data.

    It minimises `sum(((observe(x(t)) - ys) / sigma)^2)` by gradients through the Koopman solution,
    over a horizon that grows to the whole record, and checks the final solution against an
    independent integrator. It plans on the host, so call it outside `jit`.

    Args:
        f: The field for one state, in `jax.numpy`. With `inputs` it is `f(x, params, u)`.
        ts: Times: `(T,)`, or `(N, T)`, or a list with an array for each run.
        ys: Measurements: `(T, k)`, or `(N, T, k)`, or a list of runs. NaN marks a missing value.
        params: The first guess, as any pytree. All its numbers are fitted, unless `fixed`.
        x0: `(m,)` or `(N, m)` initial states: first guesses, or known values with `fit_x0=False`.
            Left out, or where NaN, they come from the data.
        fit_x0: Whether each run's initial state is estimated. One flag, or one for each component.
        t0: When `x0` holds: one time, or one for each run. The default is each run's first time.
            With a known `x0` and a first time other than 0 it must be given.
        observe: A function `g(x) -> (k,)` that says what was measured. The default is the state.
        sigma: The standard deviation of the noise: one number, one for each channel, or one for
            each value. Standard errors take it as known. Without it they use the residuals' size.
        bounds: `{name: (low, high)}`, or a pair `(lower, upper)` of numbers or of pytrees like
            `params`. `None` leaves an end open.
        fixed: The names of parameters to hold at their guess, or a pytree of flags like `params`.
        inputs: A `Signal` or a function `u(t)`, or a list with one for each run.
        loss: `"huber"`, `"soft_l1"` or `"cauchy"`, to resist outliers. It bends at a multiple of
            `sigma`, or without that, of a noise level estimated from the median residual.
        optimizer: An optax transformation, in place of SciPy's trust-region Gauss-Newton method.
            It acts on one flat vector of rescaled unknowns, so a learning rate has no units.
        max_steps: The most Gauss-Newton steps, or rounds of the `optimizer`.

    Example:
        >>> import numpy as np
        >>> ts = np.linspace(0, 2, 9)
        >>> found = fit(lambda x, p: -p["k"] * x, ts, np.exp(-0.7 * ts)[:, None], {"k": 0.1})
        >>> round(float(found.params["k"]), 3)
        0.7
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be None or an optax transformation, such as optax.adam(1e-2), but got "
            f"{optimizer!r}."
        )
    max_steps = as_count("max_steps", max_steps)
    problem = state(
        f,
        ts,
        ys,
        params,
        x0=x0,
        fit_x0=fit_x0,
        t0=t0,
        observe=observe,
        sigma=sigma,
        inputs=inputs,
        loss=loss,
        bounds=bounds,
        fixed=fixed,
    )
    if not problem.unknowns:
        raise ValueError("there is nothing to fit: free a parameter, or pass fit_x0=True.")
    if (count := problem.data.counts.sum()) < problem.unknowns:
        raise ValueError(
            f"there are fewer values than unknowns: {count} finite values for {problem.unknowns} "
            "unknowns, the initial states included. Add data, or fix some of them."
        )
    with planning("koopjax: fitting") as effort:
        return summarise(problem, search(problem, optimizer, max_steps, effort))
