"""Finding the optimum: a horizon that grows, rounds of an optimiser, and the final check.

An oscillator's cost has a minimum wherever the model slips a whole period against the data. Over a
short horizon it has only one, and each optimum is a good start for a longer horizon.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from koopjax._fitting import optimisers
from koopjax._fitting.engine import Engine, Unsolvable
from koopjax._fitting.linear import Linearised
from koopjax._fitting.problem import Point, Problem
from koopjax._flow.effort import Effort

_AGREEMENT = 0.25  # Residuals below this share of the data's spread have not slipped a period.
_CHECK = 1e-3  # The Koopman error that the final check lets pass, as a share of the residuals.


@dataclasses.dataclass
class Found:
    engine: Engine
    point: Point
    converged: bool = False
    message: str = ""
    history: list[float] = dataclasses.field(default_factory=list)
    linear: Linearised | None = None  # At `point`, if the whole record was reached.
    error: float = np.nan  # The largest gap to the reference integrator.

    @property
    def cost(self) -> float:
        return np.inf if self.linear is None else self.linear.cost + self.engine.rest


def search(problem: Problem, optimizer: Any, max_steps: int, effort: Effort) -> Found:
    """The best optimum found from the problem's guess."""
    first = _Search(problem, optimizer, max_steps, effort)
    found = first.run(grow=True)
    if (
        first.stages > 1
        and first.steps > 0
        and (not found.converged or found.engine.size > _AGREEMENT)
    ):
        # The short horizons may have led astray, on noise.
        other = _Search(problem, optimizer, first.steps, effort).run(grow=False)
        robust = problem.loss.name is not None  # Each search then has its own scale of the cost.
        if (other.converged > found.converged) if robust else (other.cost < 0.999 * found.cost):
            return other
    return found


class _Search:
    def __init__(self, problem: Problem, optimizer: Any, steps: int, effort: Effort) -> None:
        self.problem, self.effort, self.steps, self.stages = problem, effort, steps, 0
        self.engine = Engine(problem, effort)
        self.found = Found(self.engine, problem.guess)
        self.by_default = optimizer is None
        self.round = optimisers.trust_region
        if optimizer is not None:
            self.round = functools.partial(optimisers.first_order, optimizer)
        data = problem.data
        counts = np.broadcast_to((data.weights > 0).sum(2), data.values.shape[:2])
        counts = counts if len(data.times) > 1 else counts.sum(0)
        self.times, which = np.unique(data.times, return_inverse=True)
        self.values_until = np.cumsum(np.bincount(which.ravel(), counts.ravel()))

    def run(self, grow: bool) -> Found:
        found, engine, problem = self.found, self.engine, self.problem
        horizon = -np.inf
        try:
            while horizon < problem.span:
                horizon = self._extend(horizon, grow)
                self.stages += 1
                if horizon < problem.span:
                    # Few samples determine some parameters poorly. Hold those near their guess.
                    sizes = np.maximum(abs(problem.guess.theta), engine.natural)
                    noise = engine.size * np.sqrt(engine.total / engine.count)
                    engine.prior = np.divide(noise, 3 * sizes, where=sizes > 0, out=0 * sizes)
                    self._minimise(final=False)
            engine.prior = 0 * engine.prior
            self._finish()
        except Unsolvable:
            found.linear, found.converged = None, False
            found.message = (
                "the model blows up, or cannot be solved, "
                + (
                    "at the guess"
                    if horizon < 0
                    else f"beyond a time of {horizon:.6g} into the record"
                )
                + ". Try another guess, or bounds that keep the model stable"
            )
        return found

    def _extend(self, horizon: float, grow: bool) -> float:
        """Start on a longer horizon: as far as the model still follows the data, and a bit more."""
        following, size = self._next_horizon(horizon) if grow else (self.problem.span, 1.0)
        least = np.searchsorted(self.times, max(horizon, 0), side="right")
        for _ in range(4 if grow else 1):
            if self.stages > 80 or following <= horizon:
                break
            try:
                self.engine.start(self.found.point, following, size)
                return following
            except Unsolvable:  # Some run other than the witnesses blows up.
                shorter = (least + np.searchsorted(self.times, following)) // 2
                if shorter >= len(self.times) or self.times[shorter] >= following:
                    break
                following = self.times[shorter]
        raise Unsolvable

    def _next_horizon(self, horizon: float) -> tuple[float, float]:
        """The horizon, and the size of the residuals up to it."""
        data, engine, times = self.problem.data, self.engine, self.times
        enough = int(np.searchsorted(self.values_until, 3 * self.problem.unknowns))
        least = max(2 * horizon, times[min(max(enough, 3), len(times) - 1)])
        reach = max(32 * least, times[min(4096, len(times) - 1)])
        runs = engine.witnesses
        model = engine.reference(self.found.point, reach, 1e-6)
        elapsed = np.broadcast_to(data.times, data.values.shape[:2])[runs]
        present = np.broadcast_to(data.weights, data.values.shape)[runs] > 0
        present &= (elapsed <= reach)[..., None]
        elapsed = np.broadcast_to(elapsed[..., None], model.shape)[present]
        # Capped, so that a few outliers do not count as disagreement.
        gap = np.minimum(abs(model - data.values[runs]) / data.spread, 1)[present]
        broken = elapsed[np.isnan(gap)].min(initial=np.inf)
        before = gap[elapsed <= horizon]
        limit = max(_AGREEMENT, 1.5 * before.mean() if before.size else 0)
        low, high = horizon, least
        while high < min(reach, broken, times[-1]):
            stretch = gap[(elapsed > low) & (elapsed <= high)]
            if stretch.size and stretch.mean() > limit:
                break
            low, high = high, 1.3 * high
        usable = times[(times <= min(high, reach)) & (times < broken)]
        following = float(usable[-1]) if usable.size else -np.inf
        within = gap[elapsed <= following]
        return following, float(within.mean()) if within.size else 1.0

    def _finish(self) -> None:
        """Converge on the whole record, and see that the optimum is the ODE's own."""
        found, engine, data = self.found, self.engine, self.problem.data
        for _ in range(3):
            self._minimise(final=True)
            runs = engine.witnesses
            weights = np.broadcast_to(engine.weights, data.values.shape)[runs]
            exact = engine.reference(found.point, np.inf, 1e-3 * engine.allowed)
            gap = np.where(weights > 0, engine.model(found.point, runs) - exact, 0)
            error = np.sqrt(((gap * weights) ** 2).sum() / ((data.spread * weights) ** 2).sum())
            found.error = float(abs(gap).max())
            if not error > max(_CHECK * engine.size, 10 * engine.precision) and np.isfinite(
                found.error
            ):
                return
            engine.caution /= 30
            try:
                engine.refresh(found.point)
            except Unsolvable:
                found.linear = None
                break
        if found.linear is None:
            engine.caution = 1.0
            engine.start(found.point, engine.horizon, engine.size)
            found.linear = engine.linearise(found.point)
        found.converged = False
        found.message = (
            f"the error of the solution, {found.error:.1e}, is not negligible beside the "
            "residuals, so the optimum may not be the ODE's. If the motion is chaotic, cut the "
            "record into shorter runs"
        )

    def _set_noise(self) -> bool:
        """Estimate the noise for a robust loss, from the median residual. True if it has moved."""
        engine, data = self.engine, self.problem.data
        if self.problem.loss.name is None or data.has_sigma:
            return False
        sizes = np.where(engine.weights > 0, abs(engine.raw(self.found.point)), np.nan)
        # The fit can bring one residual to zero for each unknown. Take the median of the others.
        middle = (1 + min(self.problem.unknowns / engine.count, 1)) / 2
        channels = [column[~np.isnan(column)] for column in sizes.reshape(-1, sizes.shape[2]).T]
        noise = 1.4826 * np.array([np.quantile(c, middle) if c.size else 0 for c in channels])
        noise = np.maximum(noise, 10 * engine.precision * data.spread)
        if (abs(np.log(noise / engine.noise)) < 0.02).all():
            return False
        engine.noise = noise
        return True

    def _is_within(self, linear: Linearised, share: float) -> bool:
        """Whether less than this share of the cost is left to gain, or only the solver's error."""
        engine = self.engine
        floor = (0.03 * engine.precision) ** 2 * engine.total
        return linear.gain <= max(share * (linear.cost + engine.rest), floor)

    def _minimise(self, final: bool) -> None:
        found, engine = self.found, self.engine
        # A hundredth of a standard error is left to go when the gain is 1e-4 of one residual's.
        enough = (
            min(1e-6, max(1e-4 / engine.count, 1e-9))
            if engine.precision < 1e-6
            else 1e-3 / engine.count**0.5
        )
        goal = (
            1e-3
            if not final
            else min(enough, 1e-11 * engine.count**0.5)
            if self.by_default and engine.precision < 1e-6
            else enough / 10
        )
        self._set_noise()

        def settle(point: Point) -> bool:
            stale = engine.refresh(point)
            found.point, found.linear = point, engine.linearise(point)
            share = engine.horizon / (self.problem.span or 1)
            self.effort.spend(0, f"{share:.0%} of the record, cost {found.cost:.6g}")
            if final:
                found.history.append(found.cost)
            return stale

        def visit(point: Point) -> Linearised | None:
            self.steps -= 1
            before = found.point
            try:
                stale = settle(point)
            except Unsolvable:
                engine.start(before, engine.horizon, engine.size)
                settle(before)
                return None
            assert found.linear is not None
            done = self.steps <= 0 or self.steps <= stop - 15 or self._is_within(found.linear, goal)
            return None if done or stale else found.linear

        stop = self.steps if not final else -np.inf
        settle(found.point)
        reach = 3.0
        while self.steps > max(0, stop - 15) and reach > 1e-5:
            assert found.linear is not None
            if self._set_noise():
                settle(found.point)
            if self._is_within(found.linear, goal):
                break
            cost, point = found.cost, found.point
            self.round(engine, found.linear, reach, visit)
            if found.point is point or 0 <= cost - found.cost < 1e-13 * cost:
                if self._is_within(found.linear, enough):
                    break
                reach /= 30
        assert found.linear is not None
        found.converged = self._is_within(found.linear, enough)
        left = f"{found.linear.gain / (found.cost or 1):.1e} of the cost still to gain"
        if found.converged:
            found.message = "converged"
        elif self.steps <= 0:
            found.message = f"it reached max_steps with {left}. Raise it, or start from this result"
        else:
            found.message = f"the optimiser made no more progress, with {left}. Try " + (
                "another guess, or bounds"
                if self.by_default
                else "another learning rate, or the default optimiser"
            )
