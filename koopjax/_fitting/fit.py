"""`fit`, which estimates parameters and initial states from measured trajectories."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from koopjax._checks import as_count
from koopjax._fitting.posing.arguments import (
    EventArgument,
    InitialStates,
    InputsArgument,
    JumpsArgument,
    LossChoice,
    PriorFunction,
    Selection,
    Sigma,
)
from koopjax._fitting.posing.problem import pose
from koopjax._fitting.reporting.result import FitResult, summarise
from koopjax._fitting.searching import descent, first_order, methods, search
from koopjax._fitting.searching.starts import spread
from koopjax._host import planning
from koopjax._problem.arguments import as_method
from koopjax._progress import progress
from koopjax._solving.solution import METHODS
from koopjax._types import ArrayLike, Field, Observable, Params, PyTree


def fit(
    f: Field,
    ts: ArrayLike,
    ys: ArrayLike,
    params: Params,
    *,
    x0: InitialStates = None,
    fit_x0: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    observe: Observable | None = None,
    sigma: Sigma = None,
    bounds: PyTree = None,
    fixed: Selection = None,
    inputs: InputsArgument = None,
    loss: LossChoice = None,
    optimizer: Any = None,
    max_steps: int = 300,
    method: str = "auto",
    varying: Mapping[str, ArrayLike] | None = None,
    per_run: Selection = None,
    log: Selection = None,
    jumps: JumpsArgument = None,
    event: EventArgument = None,
    starts: int = 1,
    seed: int = 0,
    censored: ArrayLike | None = None,
    prior: PriorFunction | None = None,
) -> FitResult:
    """Estimate the parameters of `dx/dt = f(x, params)`, and the initial states, from data.

    It minimises `sum(((observe(x(t)) - ys) / sigma)^2)` by Gauss-Newton steps with exact
    derivatives, stiff or not, and checks the error of the final solution. It works on the host, so
    call it outside `jit`. The field, `x0` and `observe` see one run's parameters.

    With `censored`, `prior`, Laplace noise or a function as `sigma`, the cost is a likelihood:
    twice the sum of the result's `nll` and the prior.

    Args:
        f: The field for one state, in `jax.numpy`. With `inputs` it is `f(x, params, u)`.
        ts: Times: `(T,)`, or `(N, T)`, or a list with an array for each run. A value at `np.inf`
            is one of the steady state that the run reaches.
        ys: Measurements: `(T, k)`, or `(N, T, k)`, or a list of runs. NaN marks a missing value.
        params: The first guess, as any pytree. All its numbers are fitted, unless `fixed`.
        x0: `(m,)` or `(N, m)` initial states: first guesses, or known values with `fit_x0=False`.
            Left out, or where NaN, they come from the data. Or a function `x0(params) -> (m,)`.
        fit_x0: Whether each run's initial state is estimated: one flag, `(m,)` or `(N, m)`. By
            default it is, unless `x0` is a function. For any entry that is flagged, such a function
            gives only the first guess.
        t0: When `x0` holds: one time, or one for each run. The default is each run's first time.
            With a known `x0` and a first time other than 0 it must be given.
        observe: A function `g(x)`, `g(x, params)` or `g(x, params, t)` that gives the `(k,)`
            values that were measured. The default is the state.
        sigma: The standard deviation of the noise: one number, one for each channel, or one for
            each value. Standard errors take it as known. Without it they use the residuals' size.
            Or a function `sigma(y, params)` or `sigma(y, params, t)` of the `(k,)` values predicted
            at one time and of that run's parameters, so that those of the noise are fitted too.
        bounds: `{name: (low, high)}`, or a pair `(lower, upper)` of numbers or of pytrees like
            `params`. `None` leaves an end open.
        fixed: The names of parameters to hold at their guess, or a pytree of flags like `params`.
        inputs: A `Signal` or a function `u(t)`, or a list with one for each run.
        loss: `"huber"`, `"soft_l1"` or `"cauchy"`, to resist outliers. It bends at a multiple of
            `sigma`, or without that, of a noise level estimated from the median residual.
            Or `"laplace"`, for Laplace noise whose scale is `sigma`; or a list with `"laplace"` or
            `None` for each channel.
        optimizer: An optax transformation, in place of the trust-region Gauss-Newton method.
            It acts on one flat vector of rescaled unknowns, so a learning rate has no units.
        max_steps: The most Gauss-Newton steps, or rounds of the `optimizer`, in one search.
        method: `"auto"`, or one of `"galerkin"`, `"map"` and `"direct"` to insist on it.
        varying: Each run's known values of some parameters, as `{name: values}`, runs first.
        per_run: The names of parameters that are estimated for each run. Their guess is one for
            all the runs, or has a first axis of runs.
        log: The names of positive parameters to search in logarithms, or `True` for all. Guesses,
            bounds and results stay in the parameters' own units.
        jumps: A `Jumps`, such as doses, or a function of `params` that returns one, or a list
            with either for each run.
        event: An `Event` with a reset, or a list of them.
        starts: How many first guesses to search from: `params`, and others that are spread within
            the bounds, or within a factor of ten of `params` towards a side with no bound. If
            they reach equally good optima that disagree, the result says so and holds each.
        seed: The seed from which those other guesses are drawn.
        censored: Flags shaped like `ys`: 1 where the truth is only known to be below the value, as
            at a limit of detection, -1 where it is above, and 0 where it was measured.
        prior: A function `prior(params)` that gives minus the log density, in the parameters' own
            units. It sees them as the result has them, with a first axis of runs where `per_run`.

    Example:
        >>> import numpy as np
        >>> ts = np.linspace(0, 2, 9)
        >>> found = fit(lambda x, p: -p["k"] * x, ts, np.exp(-0.7 * ts)[:, None], {"k": 0.1})
        >>> round(float(found.params["k"]), 3)
        0.7
    """
    advance = descent.gauss_newton if optimizer is None else first_order.advance_by(optimizer)
    max_steps, starts = as_count("max_steps", max_steps), as_count("starts", starts)
    method, seed = as_method(method, METHODS), as_count("seed", seed, least=0)
    with planning(), progress("koopjax: fitting", starts if starts > 1 else None) as progress_line:
        problem = pose(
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
            jumps=jumps,
            event=event,
            loss=loss,
            varying=varying,
            per_run=per_run,
            bounds=bounds,
            fixed=fixed,
            log=log,
            censored=censored,
            prior=prior,
        )
        if optimizer is not None and problem.loss.laplace:
            raise ValueError(
                "an optimizer follows the gradient, which jumps at the optimum of Laplace noise. "
                "Leave optimizer out."
            )
        if not (unknown_count := problem.unknowns.count):
            raise ValueError("there is nothing to fit: free a parameter, or pass fit_x0=True.")
        if problem.data.count < unknown_count and prior is None:
            raise ValueError(
                f"there are fewer values than unknowns: {problem.data.count} finite values for "
                f"{unknown_count} unknowns, the initial states included. Add data, or fix some "
                "of them."
            )
        options = search.SearchOptions(
            advance, max_steps, functools.partial(progress_line.update, 0)
        )
        ends = []
        for point in spread(problem.unknowns, starts, seed):
            ends.append(methods.search_from(problem, point, method, options))
            progress_line.update()
        best = ends.pop(int(np.argmin(search.comparable([end.reached for end in ends]))))
        if best.reached.here.fault:
            raise ValueError(f"{best.reached.here.fault}.")
        return summarise(problem, [best, *ends], options)
