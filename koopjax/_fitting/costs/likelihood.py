"""A cost that is no sum of squares: twice the sum of minus the log-likelihood and the prior.

Its local model is that of Fisher scoring, which is Gauss-Newton's where the noise is normal and
known. With no `sigma`, the noise is one level for all the values, and is the likeliest at each
point, so that it is no unknown of the search.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from koopjax._fitting.costs import blocks, densities
from koopjax._fitting.costs.evaluation import Evaluation, Information
from koopjax._fitting.posing.kinks import Kinks, joined
from koopjax._fitting.posing.noise import noise_with_slopes
from koopjax._fitting.posing.prior import penalty
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.precision import precision
from koopjax._fitting.simulating.sensitivities import Solved

LEVEL_STEPS = 30
"""Of Newton's method for the common noise level. Each may halve or double it."""

_SETTLED = 1e-12  # The relative step at which that method ends.
_ON_KINK = 1e-3  # An estimate is on a kink of the prior within this share of the prior's scale.


class _Values(NamedTuple):
    """Only the places that hold a measurement, as `(N, S)`. Shorter runs are padded."""

    places: np.ndarray  # Within a run's `(T, k)`, flattened.
    present: np.ndarray
    measured: np.ndarray  # Present, and not censored.
    laplace: np.ndarray
    censored: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """That of the data which have these `weights`."""

    problem: Problem
    weights: np.ndarray  # (N or 1, T, k)

    def of(self, point: np.ndarray, solved: Solved) -> Evaluation:
        """From a solution at `point`."""
        problem, held = self.problem, self._values
        data, unknowns = problem.data, problem.unknowns
        units = np.where(unknowns.logs, np.exp(point), 1)[:, None]
        model, targets = self._taken(solved.values), self._taken(data.values)
        weights, log_slopes, fault = self._noise(point, solved, model - targets)
        z, slopes = (model - targets) * weights, self._taken(solved.slopes) * units
        log_slopes = None if log_slopes is None else log_slopes * units
        each = densities.minus_log(problem.loss, z, held.laplace, held.censored)
        nll = float(each[held.present].sum() - np.log(weights[held.measured]).sum())
        missed = z if held.censored is None else np.where(held.censored * z < 0, 0, z)
        # The integrator keeps a small value's relative accuracy, and its noise may be as small.
        spread = self._taken(np.broadcast_to(data.spread, self.weights.shape))
        total = float((np.minimum(spread * weights, abs(targets) * weights + 1) ** 2).sum())
        here = Evaluation(
            point,
            solved,
            self._spread_out(weights),
            self._spread_out(missed),
            2 * nll,
            float(held.present.sum()),
            total,
            *self._scored(len(point), z, weights, slopes, log_slopes),
        )._replace(nll=nll, fault=fault)
        here = here if problem.prior is None else self._with_prior(here)
        if here.fault or not np.isfinite(here.cost + here.hessian.sum() + here.slopes.sum()):
            return here._replace(cost=np.inf)
        return here

    def _noise(
        self, point: np.ndarray, solved: Solved, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, str | None]:
        """One over the noise, the slopes of its logarithm if it has any, and what is wrong."""
        problem, present, weights = self.problem, self._values.present, self._taken(self.weights)
        if problem.noise is None:
            return weights if problem.data.has_sigma else weights / self._level(errors), None, None
        values, clocks = problem.unknowns.values(point), problem.data.true_clocks
        found = noise_with_slopes(problem.noise, problem.runs, clocks, values, *solved[:2])
        noise, slopes = self._taken(found[0]), self._taken(found[1]) if found[1].any() else None
        fault = None
        for run, at in np.argwhere(present & np.isfinite(errors) & ~(noise > 0))[:1]:
            time, channel = divmod(self._values.places[run, at], self.weights.shape[2])
            fault = (
                f"sigma is {noise[run, at]:g} for channel {channel} of run {run} at the time "
                f"{clocks[run % len(clocks), time]:g}, where the model gives "
                f"{solved.values[run, time, channel]:g}. It must be positive wherever there is a "
                "measurement: add a constant to it, or start from other values"
            )
        weights = np.where(present, 1 / noise, 0)
        return weights, None if slopes is None else slopes * weights[..., None], fault

    def _level(self, errors: np.ndarray) -> float:
        """The likeliest noise level, by Newton's method in its reciprocal, where that is convex."""
        held, data = self._values, self.problem.data
        count, least = max(held.measured.sum(), 1), precision().resolution * data.spread.max()
        missed = (
            errors if held.censored is None else np.where(held.censored * errors < 0, 0, errors)
        )
        level = max(float(np.sqrt(np.vdot(missed, missed) / count)), least)
        for _ in range(LEVEL_STEPS):
            z = errors / level
            shape = densities.shape(self.problem.loss, z, held.laplace, held.censored)
            step = (count - np.vdot(z, shape.slope)) / (count + np.vdot(z**2, shape.search))
            level = max(level / np.clip(1 + step, 0.5, 2), least)
            if not abs(step) > _SETTLED or level == least:
                break
        return level

    def _scored(
        self,
        rows: int,
        z: np.ndarray,
        weights: np.ndarray,
        slopes: np.ndarray,
        log_slopes: np.ndarray | None,
    ) -> tuple[Any, ...]:
        """The local model: the fields of an `Evaluation` from `terms` to `surprise`.

        Its quantities are each value's prediction, and the logarithm of its noise.
        """
        held = self._values
        shape = densities.shape(self.problem.loss, z, held.laplace, held.censored)
        kinked, scaled = held.laplace & held.measured, slopes * weights[..., None]
        by_row = functools.partial(_by_row, rows)

        def weighted(location: np.ndarray, scale: np.ndarray) -> np.ndarray:
            if log_slopes is None:
                return by_row(np.sqrt(location)[..., None] * scaled)
            # A censored value tells only of `z`, which the prediction and the noise both move.
            along = scaled - (z * ~held.measured)[..., None] * log_slopes
            return by_row(
                np.sqrt(location)[..., None] * along, np.sqrt(scale)[..., None] * log_slopes
            )

        pulls, moves, scale, surprise = (
            [shape.slope * weights * ~kinked],
            [slopes],
            shape.scale,
            None,
        )
        if log_slopes is not None:
            pulls.append(held.measured - z * shape.slope)
            moves.append(log_slopes)
            scale = scale * _excess(z * shape.slope, held.measured, held.places % self._channels)
            # Minus the second derivative in the prediction and the logarithm of the noise.
            mixed = (shape.slope + shape.search * held.measured * z) * ~kinked
            beyond = ((z * mixed - scale * ~kinked) / 2)[..., None] * log_slopes
            half = by_row(log_slopes).swapaxes(1, 2) @ by_row(beyond - mixed[..., None] * scaled)
            surprise = half + half.swapaxes(1, 2)
        terms, every = by_row(*pulls)[:, None], by_row(*moves)
        smooth = terms, every, (terms @ every)[:, 0], blocks.gram(weighted(shape.search, scale))
        information = self._information(weighted(shape.location, shape.scale), z, shape)
        if not kinked.any():
            return *smooth, information, None, None, surprise
        kinks = Kinks(by_row(z * kinked), by_row(scaled * kinked[..., None]))
        return *smooth, information, kinks, by_row(weights * kinked), surprise

    def _information(self, rows: np.ndarray, z: np.ndarray, shape: densities.Shape) -> Information:
        """With that on a common noise level, if censored values couple it to the model."""
        held, count = self._values, len(rows)
        if held.censored is None or self.problem.data.has_sigma:
            return Information(rows)
        coupled = _by_row(count, -np.sqrt(shape.location) * z * ~held.measured)
        alone = np.sqrt(_by_row(count, shape.scale * held.measured).sum(1, keepdims=True))
        return Information(np.pad(rows, ((0, 0), (0, 1), (0, 0))), np.hstack([coupled, alone]))

    def _with_prior(self, here: Evaluation) -> Evaluation:
        unknowns = self.problem.unknowns
        assert self.problem.prior is not None
        if (found := penalty(self.problem.prior, unknowns, here.point)) is None:
            return here._replace(
                fault="the prior, or its slope, is not finite at the guess. Start where its "
                "density is positive, and give the ends of that range as bounds"
            )
        curvature, convex = found.hessian, blocks.gram(blocks.root(found.hessian, unknowns.shared))
        if found.kinks is not None:  # An estimate on a kink has the prior's Fisher information.
            curvature = curvature + found.kinks.gram(abs(found.kinks.gaps) < _ON_KINK)
        return here._replace(
            cost=here.cost + 2 * found.value,
            gradient=here.gradient + found.gradient,
            hessian=here.hessian + convex,
            surprise=found.hessian - convex + (0 if here.surprise is None else here.surprise),
            information=here.information._replace(prior=curvature),
            kinks=joined(here.kinks, found.kinks),
        )

    @property
    def _channels(self) -> int:
        return self.weights.shape[2]

    @functools.cached_property
    def _values(self) -> _Values:
        data = self.problem.data
        count = len(data.values)
        present = np.broadcast_to(self.weights > 0, (count, *self.weights.shape[1:]))
        present = present.reshape(count, -1)
        places = np.argsort(~present, axis=1, kind="stable")[:, : max(present.sum(1).max(), 1)]
        present = np.take_along_axis(present, places, 1)
        laplace = self.problem.loss.is_laplace(self._channels)[places % self._channels]
        if data.censored is None:
            return _Values(places, present, present, laplace, None)
        censored = np.take_along_axis(data.censored.reshape(count, -1), places, 1) * present
        return _Values(places, present, present & (censored == 0), laplace, censored)

    def _taken(self, array: np.ndarray) -> np.ndarray:
        """`(N, S, ...)` from `(N or 1, T, k, ...)`, with zero as padding."""
        held, flat = self._values, array.reshape(len(array), -1, *array.shape[3:])
        taken = flat[np.arange(len(held.places))[:, None] % len(array), held.places]
        taken[~held.present] = 0
        return taken

    def _spread_out(self, taken: np.ndarray) -> np.ndarray:
        """`(N, T, k)` from `(N, S)`."""
        whole = np.zeros((len(taken), self.weights[0].size))
        np.put_along_axis(whole, self._values.places, taken, 1)
        return whole.reshape(-1, *self.weights.shape[1:])


def _by_row(count: int, *parts: np.ndarray) -> np.ndarray:
    """Arrays `(N, S, ...)`, side by side in as many rows as a point has."""
    return np.hstack([part.reshape(count, -1, *part.shape[2:]) for part in parts])


def _excess(squares: np.ndarray, measured: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """A factor on the information about each value's noise, for noise that is far too small.

    If a channel's mean square is `m`, the logarithm of its noise must rise by `log(m) / 2`. Fisher
    scoring would raise it by `(m - 1) / 2`.
    """
    sums, counts = (
        np.bincount(channels.ravel(), a.ravel()) for a in (squares * measured, measured)
    )
    mean = (sums / np.maximum(counts, 1))[channels]
    return np.where(mean > 1, (mean - 1) / np.log(mean), 1)
