"""A cost that is not a sum of squares: twice the sum of minus the log-likelihood and the prior.

Its local model is that of Fisher scoring, which takes the expected curvature in place of the
observed one. Where the noise is normal and known, that is the Gauss-Newton model. With no `sigma`,
the noise is one level for all the values. The likeliest level is found anew at each point, so it is
not an unknown of the search.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from koopjax._fitting.costs import blocks, densities
from koopjax._fitting.costs.evaluation import Evaluation, Information
from koopjax._fitting.posing.kinks import Kinks, joined
from koopjax._fitting.posing.noise import noise_with_jacobian
from koopjax._fitting.posing.prior import penalty
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.precision import precision
from koopjax._fitting.simulating.integration import Solved

NOISE_LEVEL_STEPS = 30
"""Newton's method for the common noise level takes at most this many steps. Each may halve or
double the level."""

# Newton's method for the noise level ends at a relative step this small, which is near rounding.
_NOISE_LEVEL_TOL = 1e-12
# An estimate counts as on a kink of the prior within this share of the prior's scale.
_ON_KINK_TOL = 1e-3


class _Packing(NamedTuple):
    """How the measured values of each run are packed into `(N, S)`, with shorter runs padded."""

    places: np.ndarray  # The index of each value in its run's `(T, k)`, flattened.
    present: np.ndarray  # It is false in the padding.
    measured: np.ndarray  # Which values are present, and not censored.
    laplace: np.ndarray  # Which values have Laplace noise.
    # It is 1 where the truth is below the value, -1 where it is above, and otherwise 0. It is None
    # if the user gave no such flags.
    censored: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The likelihood of the measurements whose `weights` are not zero, with any prior."""

    problem: FitProblem
    weights: np.ndarray  # (N or 1, T, k)

    def from_solution(self, point: np.ndarray, solved: Solved) -> Evaluation:
        """Evaluate the cost from the model's solution at `point`."""
        problem, packing = self.problem, self._packing
        data, unknowns = problem.data, problem.unknowns
        # By the chain rule, these factors take derivatives from the user's units to a point's.
        units = np.where(unknowns.logs, np.exp(point), 1)[:, None]
        model, targets = self._packed(solved.values), self._packed(data.values)
        weights, log_noise_jacobian, fault = self._noise(point, solved, model - targets)
        z, sensitivities = (model - targets) * weights, self._packed(solved.sensitivities) * units
        log_noise_jacobian = None if log_noise_jacobian is None else log_noise_jacobian * units
        minus_logs = densities.minus_log(problem.loss, z, packing.laplace, packing.censored)
        nll = float(minus_logs[packing.present].sum() - np.log(weights[packing.measured]).sum())
        # A prediction on the permitted side of a censored value's limit has no residual.
        violations = z if packing.censored is None else np.where(packing.censored * z < 0, 0, z)
        # A small value may have a small noise too, beside which the spread is huge. The integrator
        # keeps such a value's relative accuracy, so the spread counts as at most the value plus its
        # noise.
        spread = self._packed(np.broadcast_to(data.spread, self.weights.shape))
        spread_cost = float((np.minimum(spread * weights, abs(targets) * weights + 1) ** 2).sum())
        here = Evaluation(
            point,
            solved,
            self._unpacked(weights),
            self._unpacked(violations),
            2 * nll,
            float(packing.present.sum()),
            spread_cost,
            *self._local_model(len(point), z, weights, sensitivities, log_noise_jacobian),
        )._replace(nll=nll, fault=fault)
        here = here if problem.prior is None else self._with_prior(here)
        if here.fault or not np.isfinite(here.cost + here.hessian.sum() + here.jacobian.sum()):
            return here._replace(cost=np.inf)
        return here

    def _noise(
        self, point: np.ndarray, solved: Solved, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, str | None]:
        """Work out the noise of each value, where the model minus the data is `errors`, `(N, S)`.

        Returns:
            One over the noise `(N, S)`; the Jacobian `(N, S, D)` of the noise's logarithm, or None
            if `sigma` is not a function of the unknowns; and a message if the noise is not
            positive.
        """
        problem, present, weights = self.problem, self._packing.present, self._packed(self.weights)
        if problem.noise is None:
            return (
                weights if problem.data.has_sigma else weights / self._likeliest_level(errors),
                None,
                None,
            )
        values, clocks = problem.unknowns.values(point), problem.data.true_clocks
        # `solved[:2]` holds the model's values and their sensitivities.
        unpacked = noise_with_jacobian(problem.noise, problem.runs, clocks, values, *solved[:2])
        noise, jacobian = (
            self._packed(unpacked[0]),
            self._packed(unpacked[1]) if unpacked[1].any() else None,
        )
        fault = None
        for run, position in np.argwhere(present & np.isfinite(errors) & ~(noise > 0))[:1]:
            time, channel = divmod(self._packing.places[run, position], self.weights.shape[2])
            fault = (
                f"sigma is {noise[run, position]:g} for channel {channel} of run {run} at the time "
                f"{clocks[run % len(clocks), time]:g}, where the model gives "
                f"{solved.values[run, time, channel]:g}. It must be positive wherever there is a "
                "measurement: add a constant to it, or start from other values"
            )
        weights = np.where(present, 1 / noise, 0)
        return weights, None if jacobian is None else jacobian * weights[..., None], fault

    def _likeliest_level(self, errors: np.ndarray) -> float:
        """Return the likeliest noise level, where the model minus the data is `errors`, `(N, S)`.

        Newton's method works on the reciprocal of the level, in which the cost is convex.
        """
        packing, data = self._packing, self.problem.data
        count, least = max(packing.measured.sum(), 1), precision().resolution * data.spread.max()
        violations = (
            errors
            if packing.censored is None
            else np.where(packing.censored * errors < 0, 0, errors)
        )
        level = max(float(np.sqrt(np.vdot(violations, violations) / count)), least)
        for _ in range(NOISE_LEVEL_STEPS):
            z = errors / level
            derivatives = densities.derivatives(
                self.problem.loss, z, packing.laplace, packing.censored
            )
            step = (count - np.vdot(z, derivatives.derivative)) / (
                count + np.vdot(z**2, derivatives.step_curvature)
            )
            level = max(level / np.clip(1 + step, 0.5, 2), least)
            if not abs(step) > _NOISE_LEVEL_TOL or level == least:
                break
        return level

    def _local_model(
        self,
        rows: int,
        z: np.ndarray,
        weights: np.ndarray,
        sensitivities: np.ndarray,
        log_noise_jacobian: np.ndarray | None,
    ) -> tuple[Any, ...]:
        """Return the local model: the fields of an `Evaluation` from `terms` to `surprise`.

        The quantities of that model are each value's prediction, and the logarithm of its noise.
        `rows` is the number of rows of a point. The other arguments are packed, as `(N, S)` or
        `(N, S, D)`. `weights` is one over the noise, and `z` is the model minus the data, times the
        weights.
        """
        packing = self._packing
        derivatives = densities.derivatives(self.problem.loss, z, packing.laplace, packing.censored)
        has_kink, weighted_sensitivities = (
            packing.laplace & packing.measured,
            sensitivities * weights[..., None],
        )
        by_row = functools.partial(_by_row, rows)

        def gram_rows(z_curvature: np.ndarray, noise_curvature: np.ndarray) -> np.ndarray:
            """Return rows whose Gram matrix has these curvatures in `z` and in the log noise."""
            if log_noise_jacobian is None:
                return by_row(np.sqrt(z_curvature)[..., None] * weighted_sensitivities)
            # A censored value tells only of `z`, which the prediction and the noise both move.
            z_jacobian = (
                weighted_sensitivities - (z * ~packing.measured)[..., None] * log_noise_jacobian
            )
            return by_row(
                np.sqrt(z_curvature)[..., None] * z_jacobian,
                np.sqrt(noise_curvature)[..., None] * log_noise_jacobian,
            )

        term_parts, jacobian_parts, noise_curvature, surprise = (
            [derivatives.derivative * weights * ~has_kink],
            [sensitivities],
            derivatives.log_noise_curvature,
            None,
        )
        if log_noise_jacobian is not None:
            term_parts.append(packing.measured - z * derivatives.derivative)
            jacobian_parts.append(log_noise_jacobian)
            noise_curvature = noise_curvature * _information_factor(
                z * derivatives.derivative, packing.measured, packing.places % self._channels
            )
            # This is minus the mixed derivative in the prediction and the logarithm of the noise.
            mixed = (
                derivatives.derivative + derivatives.step_curvature * packing.measured * z
            ) * ~has_kink
            noise_part = ((z * mixed - noise_curvature * ~has_kink) / 2)[
                ..., None
            ] * log_noise_jacobian
            # The observed Hessian minus the expected one is this matrix plus its transpose.
            half = by_row(log_noise_jacobian).swapaxes(1, 2) @ by_row(
                noise_part - mixed[..., None] * weighted_sensitivities
            )
            surprise = half + half.swapaxes(1, 2)
        terms, jacobian = by_row(*term_parts)[:, None], by_row(*jacobian_parts)
        smooth = (
            terms,
            jacobian,
            (terms @ jacobian)[:, 0],
            blocks.gram(gram_rows(derivatives.step_curvature, noise_curvature)),
        )
        information = self._information(
            gram_rows(derivatives.z_curvature, derivatives.log_noise_curvature), z, derivatives
        )
        if not has_kink.any():
            return *smooth, information, None, None, surprise
        kinks = Kinks(by_row(z * has_kink), by_row(weighted_sensitivities * has_kink[..., None]))
        return *smooth, information, kinks, by_row(weights * has_kink), surprise

    def _information(
        self, rows: np.ndarray, z: np.ndarray, derivatives: densities.LossDerivatives
    ) -> Information:
        """Return the information whose rows are `rows`.

        It gains a column for a common noise level if censored values couple that level to the
        model. One further row then holds what the measured values say of that level alone.
        """
        packing, count = self._packing, len(rows)
        if packing.censored is None or self.problem.data.has_sigma:
            return Information(rows)
        coupled = _by_row(count, -np.sqrt(derivatives.z_curvature) * z * ~packing.measured)
        alone = np.sqrt(
            _by_row(count, derivatives.log_noise_curvature * packing.measured).sum(1, keepdims=True)
        )
        return Information(np.pad(rows, ((0, 0), (0, 1), (0, 0))), np.hstack([coupled, alone]))

    def _with_prior(self, here: Evaluation) -> Evaluation:
        """Return the evaluation with the prior added, or with a fault if it is not finite."""
        unknowns = self.problem.unknowns
        assert self.problem.prior is not None
        if (local_prior := penalty(self.problem.prior, unknowns, here.point)) is None:
            return here._replace(
                fault="the prior, or its slope, is not finite at the guess. Start where its "
                "density is positive, and give the ends of that range as bounds"
            )
        # Standard errors take the prior's whole curvature, and steps only its positive part.
        curvature, convex = (
            local_prior.hessian,
            blocks.gram(blocks.root(local_prior.hessian, unknowns.shared)),
        )
        # An estimate on a kink has the prior's Fisher information.
        if local_prior.kinks is not None:
            curvature = curvature + local_prior.kinks.gram(
                abs(local_prior.kinks.gaps) < _ON_KINK_TOL
            )
        return here._replace(
            cost=here.cost + 2 * local_prior.value,
            gradient=here.gradient + local_prior.gradient,
            hessian=here.hessian + convex,
            surprise=local_prior.hessian - convex + (0 if here.surprise is None else here.surprise),
            information=here.information._replace(prior=curvature),
            kinks=joined(here.kinks, local_prior.kinks),
        )

    @property
    def _channels(self) -> int:
        return self.weights.shape[2]

    @functools.cached_property
    def _packing(self) -> _Packing:
        """The packing of the values that have a weight."""
        data = self.problem.data
        count = len(data.values)
        present = np.broadcast_to(self.weights > 0, (count, *self.weights.shape[1:]))
        present = present.reshape(count, -1)
        places = np.argsort(~present, axis=1, kind="stable")[:, : max(present.sum(1).max(), 1)]
        present = np.take_along_axis(present, places, 1)
        laplace = self.problem.loss.is_laplace(self._channels)[places % self._channels]
        if data.censored is None:
            return _Packing(places, present, present, laplace, None)
        censored = np.take_along_axis(data.censored.reshape(count, -1), places, 1) * present
        return _Packing(places, present, present & (censored == 0), laplace, censored)

    def _packed(self, array: np.ndarray) -> np.ndarray:
        """Pack an array `(N or 1, T, k, ...)` as `(N, S, ...)`, with zero as padding."""
        packing, flat = self._packing, array.reshape(len(array), -1, *array.shape[3:])
        packed = flat[np.arange(len(packing.places))[:, None] % len(array), packing.places]
        packed[~packing.present] = 0
        return packed

    def _unpacked(self, packed: np.ndarray) -> np.ndarray:
        """Unpack an array `(N, S)` to `(N, T, k)`, with zero where nothing was measured."""
        unpacked = np.zeros((len(packed), self.weights[0].size))
        np.put_along_axis(unpacked, self._packing.places, packed, 1)
        return unpacked.reshape(-1, *self.weights.shape[1:])


def _by_row(count: int, *parts: np.ndarray) -> np.ndarray:
    """Reshape arrays `(N, S, ...)` to the `count` rows of a point, and put them side by side."""
    return np.hstack([part.reshape(count, -1, *part.shape[2:]) for part in parts])


def _information_factor(
    squares: np.ndarray, measured: np.ndarray, channels: np.ndarray
) -> np.ndarray:
    """Return a factor on the information about each value's noise, for noise that is too small.

    If a channel's mean square is `s`, the logarithm of its noise must rise by `log(s) / 2`. Fisher
    scoring would raise it by `(s - 1) / 2`, and the factor shortens that step.

    The arguments are `(N, S)`. `squares` holds each residual times the derivative of minus its log
    density, which is its square if the noise is normal. `channels` holds each value's channel.
    """
    sums, counts = (
        np.bincount(channels.ravel(), a.ravel()) for a in (squares * measured, measured)
    )
    mean = (sums / np.maximum(counts, 1))[channels]
    return np.where(mean > 1, (mean - 1) / np.log(mean), 1)
