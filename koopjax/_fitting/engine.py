"""Residuals and Jacobians for an optimiser, from a plan that is renewed as the parameters move."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from koopjax._fitting.condensing import Condensed, condensing_orders
from koopjax._fitting.linear import Linearised
from koopjax._fitting.problem import Point, Problem
from koopjax._fitting.residuals import Outcome, Residuals, with_slopes
from koopjax._flow import reference
from koopjax._flow.dynamics import working_dtype
from koopjax._flow.effort import BUDGET, Effort
from koopjax._flow.influence import natural_steps
from koopjax._flow.marching import Stalled
from koopjax._flow.sampling import representatives
from koopjax._flow.target import observe, set_target, survey
from koopjax._flow.tracks import TrackPlanner

_NEGLIGIBLE = 3e-5  # The Koopman error that is aimed for, as a share of the residuals.
_USABLE = 3e-2  # The share beyond which a trial point's residuals mean nothing.
_SURVEYED = 2000  # Samples of the longest run that show the scale and the pace of the motion.


class Unsolvable(Exception):
    """The ODE cannot be solved up to the horizon at these values of the unknowns."""


class Engine:
    """Works on the data up to `horizon` after each run's start.

    Sizes and errors are relative: to each channel's spread, or to each component's scale.
    """

    def __init__(self, problem: Problem, effort: Effort, condense: bool = True) -> None:
        self.problem, self.effort, self.dtype = problem, effort, working_dtype()
        data = problem.data
        self.precision = 3e-9 if self.dtype == np.float64 else 3e-5
        """The least error that is ever asked for."""
        self.caution = float(np.clip(data.times.shape[1] / 2000, 1, 10))
        """A factor on the error asked for, lowered if the final check fails. The legs' estimates
        are cautious ones, and on a long record that caution is dear."""
        self.noise = np.ones(data.values.shape[2])
        """The residuals' standard deviation in each channel, for a robust loss."""
        self.prior = np.zeros_like(problem.guess.theta)
        """The weight that holds each parameter near its guess."""
        self.scale = np.zeros(problem.guess.x0.shape[1])
        self._planner = TrackPlanner(self.scale, effort)
        alike = len(data.times) == len(data.weights) == 1 and problem.loss.name is None
        self._orders = condensing_orders(problem.guess.x0) if condense and alike else []
        self._orders *= not problem.loose
        self._condensed: Condensed | None = None
        self._last: tuple[Point, Outcome] | None = None

    def start(self, point: Point, horizon: float, size: float) -> None:
        """Work on the data up to `horizon`, where the residuals at `point` have about this size."""
        data = self.problem.data
        self.horizon, self.size = horizon, size
        self.weights = data.weights_until(horizon)
        repeats = len(data.values) // len(self.weights)
        self.count = int(np.count_nonzero(self.weights)) * repeats
        self.total = float(((self.weights * data.spread) ** 2).sum()) * repeats
        """The cost of residuals of size one."""
        self._plan(point)
        self.refresh(point)

    @property
    def allowed(self) -> float:
        """The error that is negligible beside the present residuals."""
        return self.caution * float(
            np.clip(_NEGLIGIBLE * self.size, self.precision, 1e3 * self.precision)
        )

    @property
    def rest(self) -> float:
        """The part of the cost that condensing sets aside."""
        if self._condensed is None:
            return 0.0
        return float((self._condensed.rest * self.weights[0] ** 2).sum())

    def refresh(self, point: Point) -> bool:
        """Plan again if the plan is not accurate enough at `point`. True if that was needed."""
        for attempt in range(8):
            outcome = self._outcome(point)
            if np.isfinite(outcome.residuals).all():
                shrunk = self.problem.loss.shrink(outcome.residuals, self.noise)
                self.size = float(np.sqrt((np.vdot(shrunk, shrunk) + self.rest) / self.total))
            legs, misfit = self._errors(outcome, self.allowed)
            if legs <= 1 and misfit <= 1 and np.isfinite(outcome.residuals).all():
                return attempt > 0
            if legs <= 1 and self._condensed is None:
                break  # The states are right, and `observe` is not finite on them.
            if legs <= 1:
                skip = 1 if misfit < 1e3 else 2 if np.isfinite(misfit) else len(self._orders)
                self._orders, self._condensed = self._orders[skip:], None
            self._plan(point)
        raise Unsolvable

    def _errors(self, outcome: Outcome, allowed: float) -> tuple[float, float]:
        """The errors of the legs and of condensing, over what `allowed` permits."""
        aim = dataclasses.replace(self._aim, allowance=allowed * self.scale)
        legs = self.residuals.plan.excess(outcome.leg_error, aim, self.scale)
        # That is the worst of the corners. The fit feels the mean, which is far smaller.
        misfit = np.max(outcome.misfit / self.problem.data.spread) / (30 * allowed)
        return legs, float(np.nan_to_num(misfit, nan=np.inf, posinf=np.inf))

    def _plan(self, point: Point) -> None:
        try:
            self._plan_legs(point)
        except (Stalled, Unsolvable):
            if not self._orders:
                raise Unsolvable from None
            self._orders, self._condensed = [], None  # The box's corners may be to blame.
            self._plan(point)

    def _plan_legs(self, point: Point) -> None:
        problem, data = self.problem, self.problem.data
        if self._orders and self._condensed is None:
            self._condensed = Condensed(point.x0, data.values, self._orders[0])
        condensed = self._condensed
        x0 = point.x0 if condensed is None else condensed.states
        tracks = problem.tracks(point.theta, self.horizon)
        longest = int(tracks.times[:, -1].argmax())
        course = tracks.course(longest)
        course = dataclasses.replace(course, times=course.times[:_SURVEYED])
        sample = x0[representatives(x0, 32)] if len(tracks.times) == 1 else x0[longest, None]
        scale, (pace,), seen = survey([course], sample, self.effort)
        self.scale = np.maximum(scale, abs(x0).max(0))
        by_leaf = natural_steps(course, seen, self.scale)
        steps = np.concatenate(
            [[], *(s[p >= 0] for s, p in zip(by_leaf, problem.picks, strict=True) if p is not None)]
        )
        self.natural = np.where(np.isfinite(steps), steps, 0.0)
        """The change in each parameter that matters, or zero if that is unknown."""
        target = set_target(self.allowed * self.scale, self.scale, seen, self.dtype)
        self._aim = target.aim(pace, 0.4, differentiable=True)
        samples = tracks.times.size if problem.forcing.width else len(tracks.times)
        self._planner.scale = self.scale
        self._planner.effort = self.effort.branch(BUDGET + 2e-3 * samples + 0.01 * len(x0))
        growth = problem.span / self.horizon if self.horizon else 1.0
        plan = self._planner.plan(tracks, x0.astype(self.dtype), self._aim, max(growth, 1.0))
        arrays: tuple[Any, Any] = (data.values, None)
        if condensed is not None:
            arrays = condensed.rows, (condensed.states, condensed.matrix, condensed.misfit)
        values, tables, weights = jax.tree.map(
            lambda a: a.astype(self.dtype), (*arrays, self.weights)
        )
        self.residuals = Residuals(
            plan,
            problem.dynamics,
            problem.picks,
            values,
            weights,
            tables,
            problem.observer,
            problem.loose,
        )
        self._last = None

    def _outcome(self, point: Point, slopes: bool = False) -> Outcome:
        known = self._last is not None and all(map(np.array_equal, point, self._last[0]))
        if self._last is None or not known or (slopes and self._last[1].slopes is None):
            # With so few directions, derivatives that may go unused cost less than a second pass.
            if slopes or len(point.theta) + len(self.problem.loose) <= 2:
                outcome = with_slopes(self.residuals, Point(*(a.astype(self.dtype) for a in point)))
            else:
                outcome = self.residuals(point, np)
            outcome = jax.tree.map(np.asarray, outcome)
            self._last = point, outcome._replace(residuals=outcome.residuals.astype(float))
            self.effort.spend(0)
        return self._last[1]

    @property
    def usable(self) -> float:
        """The error beyond which a trial point is rejected, so that the optimiser steps back."""
        return max(_USABLE * min(self.size, 1.0), 100 * self.allowed)

    def trial(self, point: Point) -> np.ndarray:
        """All the terms whose squares make the cost. NaN where the plan does not hold."""
        outcome = self._outcome(point)
        shrunk = self.problem.loss.shrink(outcome.residuals, self.noise)
        terms = np.r_[shrunk.ravel(), self._offsets(point), np.sqrt(self.rest)]
        return terms if max(self._errors(outcome, self.usable)) <= 1 else terms * np.nan

    def _offsets(self, point: Point) -> np.ndarray:
        return self.prior * (point.theta - self.problem.guess.theta)

    def raw(self, point: Point) -> np.ndarray:
        """The weighted residuals, `(rows, T, k)`, before any robust loss."""
        return self._outcome(point).residuals

    def linearise(self, point: Point, robust: bool = True) -> Linearised:
        loss, r = self.problem.loss, self.raw(point)
        both = self._outcome(point, slopes=True).slopes.astype(float, copy=False)
        A, B = np.split(both.reshape(len(r), r[0].size, -1), [len(point.theta)], axis=2)
        if not (np.isfinite(A).all() and np.isfinite(B).all()):
            raise Unsolvable
        sizes = np.maximum(abs(point.theta), self.natural)
        sizes = np.where(sizes > 0, sizes, 1.0)
        # A derivative that should be zero comes out as rounding, and would call for a vast step.
        A = A * (
            np.sqrt(np.einsum("nsp,nsp->p", A, A) / self.total) * sizes > 1e-3 * self.precision
        )
        if robust and loss.name is not None:
            slope = loss.slope(r, self.noise).reshape(len(r), -1, 1)
            r, A, B = loss.shrink(r, self.noise), A * slope, B * slope
        prior, threshold = (
            (self.prior, self._offsets(point)),
            1e-6 if self.precision < 1e-6 else 1e-3,
        )
        return Linearised(
            point, (r.reshape(len(r), -1), A, B), prior, self.problem.bounds, sizes, threshold
        )

    def model(self, point: Point, runs: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The model's values for some of the runs, `(N, T, k)`."""
        model = self._outcome(point).model.astype(float, copy=False)
        if self._condensed is None:
            return model[runs]
        return self._condensed.expand(model, runs)

    @functools.cached_property
    def witnesses(self) -> np.ndarray:
        """The runs that the reference integrator follows."""
        shared = len(self.problem.data.times) == 1
        longest = self.problem.data.times[:, -1].argmax()
        return np.union1d(representatives(self.problem.guess.x0, 31 if shared else 8), longest)

    def reference(self, point: Point, horizon: float, accuracy: float) -> np.ndarray:
        """The witnesses' values, `(W, T, k)`, by Runge-Kutta, up to `horizon`."""
        tracks, x0 = self.problem.tracks(point.theta, horizon), point.x0
        floor = 1e-2 * accuracy * np.maximum(self.scale, abs(x0).max(0))
        floor = np.where(floor > 0, floor, 1e-3 * (floor.max() or accuracy))
        found = []
        for runs in self.witnesses[None] if len(tracks.times) == 1 else self.witnesses[:, None]:
            course = tracks.course(runs[0])
            run = reference.integrate(
                course, x0[runs], course.times, floor, self.effort, rtol=accuracy
            )
            found.append(run.states)
        states, observer = np.concatenate(found), self.problem.observer
        return states if observer is None else np.asarray(observe(observer, states))
