"""`FlowMap.moments` and `FlowMap.probability`: their arguments, methods and refusals."""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from koopjax._checks import as_count, is_traced, is_transformed, working_dtype
from koopjax._maps import chain as chains
from koopjax._maps import cubature, distribution
from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame
from koopjax._maps.expansion import expansion
from koopjax._maps.moments import (
    MomentIntegrand,
    Moments,
    Numbers,
    by_quadrature,
    from_coefficients,
)
from koopjax._maps.rare.limit_state import ON_THE_HOST, LimitState
from koopjax._maps.rare.probability import Probability, estimate
from koopjax._problem.arguments import require_concrete
from koopjax._problem.capture import Captured
from koopjax._problem.observers import has_no_peak
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_observer
from koopjax._solving.flows.field import KeptField
from koopjax._solving.flows.parts import MapParts, require_precision
from koopjax._types import ArrayLike, Observable, Params, Scalar, StateBatch, Trajectories

# A Gaussian other than the planned one gets a warning if more than the first share of it lies
# outside the map's domain, and an error if more than the second does.
_WARNING_OUTSIDE, _MAX_OUTSIDE = 1e-5, 1e-3

# One quadrature rule has at most this many nodes: for the map's own outputs, for observables, and
# at other parameters. The limits bound the time that is lost on moments that do not settle.
_MOST_NODES, _MOST_OBSERVED_NODES, _MOST_INTEGRATED_NODES = 2**23, 2**20, 2**17

# Two successive quadrature rules may differ by this share of the tolerance. Integrated states carry
# noise of their own.
_TOL_SHARE, _INTEGRATED_TOL_SHARE = 0.1, 0.5


def moments(
    flow: MapParts,
    mean: ArrayLike | None,
    covariance: ArrayLike | None,
    *,
    params: Params,
    observables: Observable | None,
    higher: bool,
) -> Moments:
    """Return what `FlowMap.moments` does, whose arguments these are."""
    if is_traced(higher):
        raise TypeError("higher fixes what is returned: under jax.jit, list it in static_argnames.")
    initial, is_another = flow.planned(), mean is not None or covariance is not None
    if not (is_another or higher or is_traced(flow)) and params is None and observables is None:
        series = expansion(flow.chain, initial)
        if series is not None:
            # `series` holds the terms, and then their coefficients.
            return from_coefficients(series[1], float(initial.outside))
    require_precision(flow.chain)
    numbers, observer = _parameters_and_observer(flow, params, observables)
    is_plain = not is_transformed(flow, mean, covariance, numbers, observer)
    if is_another:
        initial = distribution.another_gaussian(initial, mean, covariance)
        if is_plain:
            _require_inside(float(initial.outside))
    is_integrated = params is not None
    propagate = Partial(
        _at_parameters if is_integrated else _as_planned, flow.chain, flow.frame, flow.field
    )
    share = _INTEGRATED_TOL_SHARE if is_integrated else _TOL_SHARE
    integrand = MomentIntegrand(propagate, initial, flow.ts, flow.tol, share, bool(higher))
    demands = _demands(flow, observer, is_integrated=is_integrated, higher=bool(higher))
    ladder = cubature.ladder_for(
        len(initial.axes), demands, working_dtype(), is_normal=initial.is_normal
    )
    computed, is_settled = by_quadrature(
        integrand, numbers, observer, ladder, _MAX_OUTSIDE if is_another else 1.0
    )
    if not is_plain:
        dtype = jnp.result_type(flow.chain.table, *jax.tree.leaves((mean, covariance)))
        return jax.tree.map(lambda array: jnp.asarray(array, dtype), computed)
    if not is_settled:
        raise ValueError(
            f"quadrature in {len(initial.axes)} dimensions did not converge within "
            f"{demands.most_nodes:,} nodes. "
            + "It needs observables that are smooth, with no kink or jump. "
            * (observer is not None)
            + "Plan with a looser tol, or estimate the moments from samples of flow(x0)."
        )
    return _on_host(computed, is_integrated=is_integrated, is_observed=observer is not None)


def probability(flow: MapParts, g: Callable[[Array], Scalar], seed: int) -> Probability:
    """Return what `FlowMap.probability` does, whose arguments these are."""
    require_concrete(ON_THE_HOST, flow)
    require_precision(flow.chain)
    initial = flow.planned()
    if not initial.wide:
        raise ValueError(
            "the map was planned for a single state, so nothing is uncertain. Call g(flow(x0)), or "
            "plan for a box or a Gaussian that has some width."
        )
    limit_state = LimitState(g, flow.chain, initial)
    # Even a map whose check found no error rounds its outputs, by a share of their sizes.
    rounding = initial.eps * abs(np.asarray(flow.chain.table, float)).max((0, 2))
    error = np.maximum(np.minimum(np.asarray(flow.error), np.asarray(flow.tol)), rounding)
    return estimate(limit_state, float(initial.outside), error, as_count("seed", seed, least=0))


def _as_planned(
    chain: Chain, frame: Frame | None, field: KeptField | None, x0: StateBatch, _: Numbers
) -> Trajectories:
    """Return `flow(x0)`."""
    if field is None:
        return chains.evaluate(chain, x0, frame)
    return field.differentiably(chain, frame, x0)


def _at_parameters(
    chain: Chain, frame: Frame | None, field: KeptField, x0: StateBatch, numbers: Numbers
) -> Trajectories:
    """Return `flow(x0, params)`, for the parameters that have these `numbers`."""
    return field.at_parameters(chain, frame, x0, field.layout.rebuilt(list(numbers)))


def _parameters_and_observer(
    flow: MapParts, params: Params, observables: Observable | None
) -> tuple[Numbers, Captured | None]:
    """Return the arrays of the given or the planned parameters, and the captured observables."""
    if flow.field is None and params is not None:
        raise ValueError(
            "a loaded or unpickled flow map does not hold its field, so its moments cannot take "
            "other params. Plan it again."
        )
    layout, per_state = (
        (Layout(None), ()) if flow.field is None else (flow.field.layout, flow.field.per_state)
    )
    numbers = layout.arrays() if params is None else layout.arrays_of(params)
    if observables is None:
        return numbers, None
    return numbers, capture_observer(observables, layout, flow.chain.table.shape[1], per_state)


def _demands(
    flow: MapParts, observer: Captured | None, *, is_integrated: bool, higher: bool
) -> cubature.Demands:
    """Return what is known beforehand of the integrand of the moments."""
    terms = np.array(flow.chain.terms)
    is_polynomial = len(flow.chain.boxes) == 1 and observer is None and not is_integrated
    most_nodes = _MOST_NODES if observer is None else _MOST_OBSERVED_NODES
    may_switch = is_integrated and flow.field is not None and not flow.field.is_smooth
    return cubature.Demands(
        most_nodes=_MOST_INTEGRATED_NODES if is_integrated else most_nodes,
        degree=int(terms.sum(1).max()) * (4 if higher else 2) if is_polynomial else math.inf,
        interactions=int(np.count_nonzero(terms, axis=1).max()),
        may_hide=may_switch or not has_no_peak(observer),
    )


def _require_inside(outside: float) -> None:
    """Warn of a Gaussian that has this share `outside` the map's domain, or refuse it."""
    notice = (
        f"up to {100 * outside:.2g}% of the Gaussian lies outside the box or the ellipsoid in "
        "which the map holds. Plan for this Gaussian, with gaussian_map."
    )
    if not outside <= _MAX_OUTSIDE:
        raise ValueError(notice)
    if outside > _WARNING_OUTSIDE:
        warnings.warn(notice, stacklevel=4)


def _on_host(computed: Moments, *, is_integrated: bool, is_observed: bool) -> Moments:
    """Return the moments of a plain call in NumPy, or raise an error if they are not finite."""
    mean, covariance, *higher = (
        None if array is None else np.array(array, float)
        for array in (computed.mean, computed.covariance, computed.skewness, computed.kurtosis)
    )
    assert mean is not None and covariance is not None
    if not np.isfinite(covariance).all():
        cause = "some initial states leave the map's later boxes. Plan on a larger box"
        if is_integrated:
            cause = "some initial states cannot be solved at these params. Ask solve why"
        raise ValueError(
            "the observables are not finite at some states of the domain, or " * is_observed
            + f"{cause}."
        )
    return Moments(mean, covariance, higher[0], higher[1], float(computed.outside))
