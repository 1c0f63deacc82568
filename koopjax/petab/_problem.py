"""`load` and `Problem`, which turn a PEtab problem into arguments for `fit` and `objective`.

All the runs share one field. It tells them apart by an extra parameter, `RUN`, which holds the
run's index and is hidden from the user.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from koopjax._checks import working_dtype
from koopjax._compiling import outside_traces
from koopjax._fitting.costs.objective import Objective, objective
from koopjax._fitting.fit import fit
from koopjax._fitting.posing.from_rest import FromRest
from koopjax._fitting.reporting.result import FIELD_IS_GONE, FitResult
from koopjax._pickling import ProcessLocal
from koopjax._types import Scalar, StateVector
from koopjax.petab import _files, _parameters, _sbml, _unused
from koopjax.petab._evaluation import RUN, NamedParams
from koopjax.petab._measurements import Measurements
from koopjax.petab._runs import Experiment, RunKey

Cost = Callable[..., Array]
"""A function `cost(params, x0=None, *, runs=None)`, which is called as an `Objective` is."""

_Returned = TypeVar("_Returned")

_FIT_OPTIONS = ("bounds", "fixed", "log", "max_steps", "method", "optimizer", "seed", "starts")


def load(path: str | os.PathLike[str]) -> "Problem":
    """Read a problem in version 1 of the PEtab format, from the path of its YAML file.

    It needs the `petab` extra. No formula is run as Python, and nothing is fetched.

    Raises:
        NotImplementedError: For a feature that is not supported, which it names.
        ValueError: For a file that breaks the format's rules.
    """
    return Problem(_files.read(Path(path)))


class Problem:
    """A model, its measurements and its parameters. Make one with `load`.

    Attributes:
        nominal: `{name: value}` of the estimated parameters, not in logarithms.
        runs: A name for each run of a fit: its condition, and any pre-equilibration condition.
        observables: A name for each channel of a fit's data, such as `"log10 pSTAT"`.
    """

    def __init__(self, files: _files.Files) -> None:
        set_by_conditions = (key for row in files.conditions.values() for key in row.cells)
        network = _sbml.read(files.model, set_by_tables={*files.parameters, *set_by_conditions})
        self._table = _parameters.read(files.parameters)
        if not network.states:
            raise ValueError(f"{files.model.name} has no species or rate rule, so nothing moves.")
        if not files.measurements:
            raise ValueError("the table of measurements is empty, so there is nothing to fit.")
        for row in files.measurements:
            for key in RunKey.of(row)[:2]:  # These are the run's two conditions.
                if key and key not in files.conditions:
                    raise ValueError(f"{row.place}: {key} is not in the table of conditions.")
        _unused.check(network, files)
        runs = list(dict.fromkeys(map(RunKey.of, files.measurements)))
        longest_time = max(row.number("time") for row in files.measurements) or 1.0
        with _files.reading(files.model.name):
            self._model = Experiment(
                network, self._table.meanings, files.conditions, runs, longest_time
            )
        self._data = Measurements(files.measurements, files.observables, runs, self._model.meanings)
        self.nominal = dict(self._table.nominal)
        self.runs, self.observables = tuple(map(str, runs)), tuple(self._data.names)

    def nll(self, params: Mapping[str, Any] | None = None) -> Array:
        """Return minus the log-likelihood of the measurements, as the format defines it.

        Priors are left out. It works under `jit`, `vmap` and differentiation, and is NaN where the
        model cannot be solved. Parameters that `params` leaves out have their nominal values.
        """
        return self._cost(self._with_nominal_values(params)) / 2 + self._data.jacobian

    def fit(self, params: Mapping[str, Any] | None = None, **options: Any) -> FitResult:
        """Maximise the likelihood times the priors, within the bounds and on the given scales.

        Args:
            params: The first guess, by default `nominal`. It is moved inside the bounds.
            options: `starts`, `seed`, `fixed`, `max_steps`, `log`, `method` and `optimizer`, as in
                `koopjax.fit`. A dict as `bounds` replaces those of the parameters that it names.
        """
        if unknown := sorted(options.keys() - _FIT_OPTIONS):
            raise TypeError(f"{unknown[0]} is not an option here. They are {list(_FIT_OPTIONS)}.")
        bounds = self._table.bounds | dict(options.pop("bounds", None) or {})
        guess, fixed = self._with_nominal_values(params), options.pop("fixed", None) or []
        fixed = [key for key in fixed if fixed[key]] if isinstance(fixed, Mapping) else fixed
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        bounds = {key: ends for key, ends in bounds.items() if key not in fixed}
        for key in bounds.keys() & self.nominal.keys():
            guess[key] = float(np.clip(guess[key], *bounds[key]))
        options.setdefault("log", [key for key in self._table.logs if key not in fixed])

        def prior(params: NamedParams) -> Array:
            """Return minus the log prior, plus the constant from the observables' scales."""
            # With this constant, the cost is that of the values as they were measured.
            return jnp.asarray(self._table.prior(params) + self._data.jacobian)

        options |= {"bounds": bounds, "fixed": fixed}
        options["prior"] = prior if self._table.priors or self._data.jacobian else None
        result = self._call_with_problem(fit, guess, self._model.x0_to_fit, **options)
        cost, mark_count = (
            functools.partial(self._cost_of_fit, prior),
            self._model.events.mark_count,
        )
        return _Result.of(
            result,
            self._data.jacobian,
            has_priors=bool(self._table.priors),
            cost_at=cost,
            mark_count=mark_count,
        )

    def __repr__(self) -> str:
        count = sum(int(np.isfinite(run).sum()) for run in self._data.ys)
        return (
            f"Problem(parameters: {len(self.nominal)}, runs: {len(self.runs)}, "
            f"observables: {len(self.observables)}, measurements: {count:,})"
        )

    @functools.cached_property
    def _cost(self) -> Objective:
        """The objective without priors: twice minus the log-likelihood of the scaled data."""
        return outside_traces(
            lambda: self._call_with_problem(
                objective, self._with_nominal_values(None), self._model.x0
            )
        )

    def _cost_of_fit(self, prior: Callable[[NamedParams], Array], optimum: NamedParams) -> Cost:
        """Return the function that a fit's result offers as its `objective`.

        It takes the problem's parameters and the model's states, and adds the run's index and the
        events' marks itself. The objective behind it is built, at the `optimum`, when first called.
        """

        def build(**options: Any) -> Objective:
            return outside_traces(
                lambda: self._call_with_problem(
                    objective, optimum, self._model.x0, prior=prior, **options
                )
            )

        # With a given `x0`, the observer must not take the values at time 0 from the model's own
        # initial state, as `_observe` does.
        from_model_x0 = functools.cache(build)
        from_given_x0 = functools.cache(lambda: build(observe=self._data.observe))

        def cost(
            params: NamedParams, x0: ArrayLike | None = None, *, runs: ArrayLike | None = None
        ) -> Array:
            # The 0 under `RUN` is a placeholder, which `varying` replaces with each run's index.
            if x0 is None:
                return from_model_x0()({**params, RUN: 0}, runs=runs)
            x0 = self._model.events.with_marks(jnp.asarray(x0, working_dtype()))
            return from_given_x0()({**params, RUN: 0}, x0, runs=runs)

        return cost

    def _with_nominal_values(self, params: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return `params` as arrays, with nominal values for those left out, and a `RUN` entry."""
        if not isinstance(params, Mapping | None):
            raise TypeError(f"params must be a dict like nominal, not {type(params).__name__}.")
        if unknown := sorted((params or {}).keys() - self._table.nominal.keys()):
            raise ValueError(f"{unknown[0]!r} is not an estimated parameter: see nominal.")
        values = self.nominal | dict(params or {})
        return {key: jnp.asarray(value, working_dtype()) for key, value in values.items()} | {
            RUN: 0
        }

    def _call_with_problem(
        self,
        function: Callable[..., _Returned],
        params: NamedParams,
        x0: Callable[[NamedParams], StateVector] | FromRest,
        **options: Any,
    ) -> _Returned:
        """Call `function`, which is `fit` or `objective`, on the problem's model and data."""
        dynamics, events, data = self._model.dynamics, self._model.events, self._data
        if resets := events.for_solver():
            options["event"] = resets
        options.setdefault("observe", self._observe if events.may_follow_start else data.observe)
        return function(
            dynamics.field,
            data.ts,
            data.ys,
            params,
            x0=x0,
            t0=0.0,
            inputs=dynamics.inputs,
            sigma=data.sigma,
            loss=data.losses if any(data.losses) else None,
            varying={RUN: np.arange(len(self.runs))},
            **options,
        )

    def _observe(self, x: StateVector, params: NamedParams, t: Scalar) -> Array:
        """Return the observables, but take those at time 0 from the initial state.

        An event with a trigger such as `A > 0`, where `A` starts at 0, comes just after a
        measurement at time 0. The integrator cannot tell the two times apart, so the event may
        already have changed `x`.
        """
        return self._data.observe_at(jnp.where(t == 0, self._model.x0(params), x), params, t)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Result(FitResult):
    """The result of a fit, in the terms of the PEtab problem.

    It hides the run's index, which is the last parameter, and the events' marks in the state.
    """

    # This is the result as `koopjax.fit` returned it, with nothing hidden.
    _whole: FitResult
    _has_priors: bool
    _objective: ProcessLocal[Callable[[], Cost]]

    @classmethod
    def of(
        cls,
        result: FitResult,
        jacobian: float,
        has_priors: bool,
        cost_at: Callable[[NamedParams], Cost],
        mark_count: int,
    ) -> "_Result":
        """Convert a result of `koopjax.fit`, and each of its equally good optima.

        Args:
            result: What `koopjax.fit` returned.
            jacobian: What the observables' scales add to minus the log-likelihood.
            has_priors: Whether the table of parameters gives any prior.
            cost_at: Returns the `objective` of a result, given its parameters.
            mark_count: The number of entries that the events have added to the state.
        """
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        for tree in ("params", "stderr"):
            fields[tree] = {key: value for key, value in fields[tree].items() if key != RUN}
        # Drop the marks. With no marks the slice must end at None, because `:-0` is empty.
        for states in ("x0", "x0_stderr"):
            fields[states] = fields[states][..., : -mark_count or None]
        fields.update(names=result.names[:-1], nll=result.nll + jacobian)
        fields["_optima"] = tuple(
            cls.of(optimum, jacobian, has_priors, cost_at, mark_count) for optimum in result._optima
        )
        own_cost = ProcessLocal[Callable[[], Cost]](functools.partial(cost_at, result.params))
        return cls(**fields, _whole=result, _has_priors=has_priors, _objective=own_cost)

    @functools.cached_property
    def objective(self) -> Any:
        """The cost that the fit minimised, as a function of the problem's parameters."""
        return self._objective.get(FIELD_IS_GONE)()

    def __repr__(self) -> str:
        optima = tuple(
            dataclasses.replace(optimum._whole, nll=optimum.nll) for optimum in self._optima
        )
        lines = repr(dataclasses.replace(self._whole, nll=self.nll, _optima=optima)).splitlines()
        # Without priors, the line about them would show only the scales' constant.
        hidden = (RUN,) if self._has_priors else (RUN, "The prior adds")
        return "\n".join(line for line in lines if not line.startswith(hidden))
