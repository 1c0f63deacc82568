"""`flow_map` and `gaussian_map`, which plan for a whole domain of initial states."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from koopjax._checks import is_traced
from koopjax._host import planning
from koopjax._maps import stages
from koopjax._maps.domain import Domain, as_gaussian, box_domain, gaussian_domain
from koopjax._maps.projection import Budget
from koopjax._maps.stages import Stage
from koopjax._ode.status import Status
from koopjax._problem import arguments
from koopjax._problem.jumps import JumpsOption
from koopjax._problem.parameters import Layout
from koopjax._solving import refusals
from koopjax._solving.flows.dense_field import DenseField
from koopjax._solving.flows.field import KeptField
from koopjax._solving.flows.flow import FlowMap, on_device
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.direct import Attempt
from koopjax._solving.planning import covering, galerkin, pieces, probing
from koopjax._solving.planning import dense as dense_planning
from koopjax._solving.planning.checking import rows_at_once
from koopjax._solving.planning.galerkin import NodePropagator
from koopjax._solving.planning.request import SAMPLE, Request
from koopjax._solving.problem import OdeProblem, pose
from koopjax._types import ArrayLike, Field, InputsOption, Params

_TRACED = (
    "flow_map and gaussian_map plan on concrete values, so they cannot run under jit, vmap or "
    "grad. Plan once outside, then call flow(x0), flow(x0, params) or solve inside."
)

# The integrator is set up as if for this many states, so that it shares `solve`'s compiled program.
_NOMINAL_STATES = 2**20
# Trying the Koopman matrix may take this many seconds, as estimated from counts of operations.
_GALERKIN_SECONDS = 0.2
# Besides its budget, a plan gets the time to propagate this many nodes.
_EXTRA_NODES = 20_000
# That extra time is at most this many counted seconds.
_MAX_EXTRA_SECONDS = 6.0
# Up to this many states are integrated before a refusal says that `solve` would work.
_STATES_BEFORE_REFUSAL = 4096


def flow_map(
    f: Field,
    lower: ArrayLike,
    upper: ArrayLike,
    ts: ArrayLike,
    params: Params = None,
    *,
    tol: ArrayLike | None = None,
    t0: float = 0.0,
    inputs: InputsOption = None,
    uncertain: Any = None,
    method: str = "auto",
    jumps: JumpsOption = None,
    dense: bool = False,
) -> FlowMap:
    """Solve `dx/dt = f(x, params)` for every initial state in a box, to a tolerance.

    Planning runs on the host, so call this outside `jit`. The result is checked against the
    integrator on states that were not used to build it, corners and faces included.

    Args:
        f: The field for one state, in `jax.numpy`. With `inputs` it is `f(x, params, u)`.
        lower, upper: `(m,)` corners of the box. A side may have no width.
        ts: `(T,)` output times, in any order and on either side of `t0`.
        params: Params pytree, or `None`.
        tol: The largest absolute error allowed: one number, or one for each component. The default
            is 1e-8 of each component's size in float64, and 3e-4 in float32.
        t0: The time of the initial states.
        inputs: A `Signal`, or a function `u(t)`.
        uncertain: Ranges of parameters that become further axes of the box, as
            `{name: (low, high)}`. Each initial state then ends with its own values of them, in the
            order given. A pair of pytrees like `params` works too, and gives the order of their
            leaves; entries with equal ends are not axes.
        method: `"auto"`, or `"galerkin"` or `"map"` to insist on one.
        jumps: A `Jumps`: changes that are added to the state at known times. Or a function of
            `params` that returns one.
        dense: Whether the map should also serve every time in between, through `flow.at`. Its span
            then reaches from `t0` to the farthest of `ts`, on each side.

    Raises:
        AccuracyError: If the tolerance cannot be met.

    Example:
        >>> from koopjax import systems
        >>> flow = flow_map(systems.pendulum, [-0.5, -0.5], [0.5, 0.5], [1.0, 2.0], tol=1e-4)
        >>> flow([[0.1, 0.2], [0.3, 0.4], [0.0, 0.5]]).shape
        (3, 2, 2)
    """
    arguments.require_concrete(_TRACED, lower, upper, ts, params, tol, t0, inputs, jumps)
    box, dtype = arguments.as_closed_box(lower, upper)
    params, per_state, ranges = arguments.parameter_axes(params, uncertain)
    layout, full_box = Layout(params), np.hstack([box, ranges.astype(dtype)])
    problem = pose(
        f, box.shape[1], ts, layout, dtype, t0=t0, inputs=inputs, jumps=jumps, per_state=per_state
    )
    domain = Domain(full_box, full_box[0] == full_box[1], full_box[0])
    return _plan(problem, layout, domain, full_box, tol, method, dense=dense)


def gaussian_map(
    f: Field,
    mean: ArrayLike,
    covariance: ArrayLike,
    ts: ArrayLike,
    params: Params = None,
    *,
    tol: ArrayLike | None = None,
    outside: float = 1e-9,
    t0: float = 0.0,
    inputs: InputsOption = None,
    uncertain: Sequence[str] = (),
    method: str = "auto",
    jumps: JumpsOption = None,
    dense: bool = False,
) -> FlowMap:
    """Plan a flow map for a Gaussian of initial states, on its covariance's own axes.

    Args:
        mean: `(m,)` the mean of the initial states.
        covariance: `(m, m)` their covariance. It may be correlated, badly scaled or singular.
        outside: The share of the Gaussian that the map may leave out. It serves the ellipsoid that
            holds the rest, and gives NaN beyond.
        uncertain: The names of parameters that are part of the Gaussian. `mean`, `covariance` and
            each initial state then end with them, in this order.

    The other arguments are those of `flow_map`.

    Example:
        >>> flow = gaussian_map(lambda x, k: -k * x, [2.0], [[0.01]], [1.0], 0.5, tol=1e-4)
        >>> round(float(flow.moments().mean[0, 0]), 3)
        1.213
    """
    arguments.require_concrete(_TRACED, mean, covariance, ts, params, tol, t0, inputs, jumps)
    if not (np.ndim(outside) == 0 and 0 < outside < 1):
        raise ValueError(f"outside must be a share between 0 and 1, such as 1e-9, not {outside!r}.")
    dtype, layout = arguments.result_dtype(mean), Layout(params)
    names = [uncertain] if isinstance(uncertain, str) else uncertain
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "uncertain must be a list of names. Their means and covariances go at the end of mean "
            f"and covariance. It is {uncertain!r}."
        )
    per_state = tuple(int(i) for name in names for i in layout.named(name, "uncertain"))
    mean, directions, deviations = as_gaussian(mean, covariance)
    if len(set(per_state)) < len(per_state) or len(per_state) >= len(mean):
        raise ValueError(
            f"mean has {len(mean)} entries, which must be the state and then each of {names} once."
        )
    domain = gaussian_domain(
        mean.astype(dtype).astype(float), directions, deviations, outside, dtype
    )
    assert domain.frame is not None
    reach = domain.frame.radius * np.linalg.norm(deviations[:, None] * directions, axis=0)
    problem = pose(
        f,
        len(mean) - len(per_state),
        ts,
        layout,
        dtype,
        t0=t0,
        inputs=inputs,
        jumps=jumps,
        per_state=per_state,
    )
    box = np.stack([mean - reach, mean + reach])
    return _plan(problem, layout, domain, box, tol, method, dense=dense)


def _plan(
    problem: OdeProblem,
    layout: Layout,
    domain: Domain,
    box: np.ndarray,
    tol: ArrayLike | None,
    method: str,
    *,
    dense: bool,
) -> FlowMap:
    """Plan a `FlowMap` on a domain, once the problem has been posed.

    A sample of states shows the sizes, the stiffness and the cost. `_cover` then finds the
    polynomials, which are packed for the device. `box`, `(2, m + v)`, bounds the domain's states,
    and becomes the map's `lower` and `upper`.
    """
    if is_traced(problem.system):
        raise TypeError(_TRACED)
    if not isinstance(dense, bool | np.bool_):
        raise TypeError(f"dense must be True or False, but it is {dense!r}.")
    method, m, dtype = arguments.as_method(method, ("galerkin", "map")), problem.m, problem.dtype
    tol = arguments.as_tolerance(tol, m)
    if method == "galerkin":
        galerkin.require_applicable(problem)
    with planning():
        points = domain.states(domain.coordinates(domain.sample(SAMPLE, 5)))
        smooth = pieces.smooth_pieces(problem, points) if dense else None
        sampled = dense_planning.padded(problem, problem.timeline.ts) if dense else problem
        settings, sample = direct.calibrate(sampled, points, tol, _NOMINAL_STATES)
        if (sample.status != Status.OK).any():
            raise refusals.of_states(sampled, points, settings, sample)
        sizes = direct.state_sizes(sample)
        all_sizes = np.r_[sizes, np.where(box.any(0), abs(box).max(0), 1)[m:]]
        domain = _scaled(domain, all_sizes)
        node_seconds = direct.seconds_per_state(problem, settings, sample)
        request = Request(problem, domain, settings, node_seconds, sizes, differentiable=True)
        covered = request
        if smooth is not None:
            request = dense_planning.retimed(request, problem)
            has_kinks = bool(sample.run.course.any())
            covered, sample = dense_planning.at_every_time(
                request, smooth, points, has_kinks=has_kinks
            )
        planned, error, propagator = _cover(covered, points, sample, method)
    timeline = problem.timeline
    facts = [
        *box,
        timeline.ts,
        timeline.t0,
        settings.target.tol[0],
        error if np.ndim(tol) == 1 else error.max(),
    ]
    facts = [np.array(fact, dtype) for fact in facts]
    facts.append(
        np.array((0, 0) if propagator is None else (propagator.legs, propagator.order), np.int32)
    )
    polynomials = stages.as_chain(planned, domain.limits(dtype), dtype)
    frame = jax.tree.map(lambda a: np.asarray(a, dtype), domain.frame)
    series = dense_field = None
    if dense:
        polynomials = dense_planning.at_planned_times(covered, polynomials, len(timeline.ts))
        series = stages.as_dense_chain(planned, domain.limits(dtype), dtype)
        dense_field = DenseField(request, all_sizes, series, frame)
    is_single, by_operator = len(planned) == 1, propagator is not None
    field = KeptField(
        request, layout, all_sizes, dense_field, is_single=is_single, by_operator=by_operator
    )
    return on_device(facts, polynomials, frame, series, field)


def _cover(
    request: Request, points: np.ndarray, sample: Attempt, method: str
) -> tuple[list[Stage], np.ndarray, NodePropagator | None]:
    """Find polynomials for the whole domain, or raise an `AccuracyError` that says why not.

    `sample` is the solution from `points`. The result is the stages, each component's largest error
    on the states that were checked, and the Koopman operator if that propagated the nodes.
    """
    problem, domain, settings, node_seconds = request[:4]
    budget = Budget(covering.SECONDS + min(_EXTRA_NODES * node_seconds, _MAX_EXTRA_SECONDS))
    propagator = None
    if request.grid is not None:
        budget.seconds *= dense_planning.budget_factor(request)
    if method != "map":
        allowance = Budget(_GALERKIN_SECONDS) if method == "auto" else budget
        propagator = galerkin.find(problem, points, sample, settings, allowance, method != "auto")
    plan = covering.Plan(None, np.full(problem.width, np.inf))
    if propagator is not None:
        plan = covering.single(request, budget, propagator)
    if plan.stages is None and method != "galerkin":
        plan, propagator = covering.single(request, budget, request.propagator()), None
        plan = plan if plan.stages else covering.chained(request, budget, plan)
    if plan.stages is None:
        count = int(
            np.clip(
                1 / node_seconds, SAMPLE, min(_STATES_BEFORE_REFUSAL, rows_at_once(problem.width))
            )
        )
        points = domain.states(domain.coordinates(domain.sample(count, 1)))
        attempt = direct.integrate(problem, points, settings)
        if (attempt.status != Status.OK).any():
            raise refusals.of_states(problem, points, settings, attempt)
        # These states could all be integrated, so the fault is the polynomial's. `plan[1:]` holds
        # its error, how long it was good, and whether a chain amplified its errors.
        raise refusals.of_polynomial(problem, points, settings, attempt, method, *plan[1:])
    worst, at_switches = probing.worst_at_switches(request, plan.stages)
    if (at_switches > settings.target.columns[0]).any():
        raise refusals.of_switch(problem, settings, worst, at_switches)
    return (
        plan.stages,
        np.maximum(plan.error, at_switches).reshape(problem.shape).max(0),
        propagator,
    )


def _scaled(domain: Domain, sizes: np.ndarray) -> Domain:
    """Return the domain with its `scale`, given the size of each component along the motion."""
    if domain.frame is None:
        return box_domain(domain.box, sizes)
    return domain._replace(scale=1 / (abs(domain.frame.axes) / sizes).max(1))
