"""The peer for PEtab problems: SciPy's `least_squares` over libroadrunner. It uses no koopjax.

It is given every saving that we know of. A finite difference simulates only the runs that its
parameter reaches, a scale or an offset costs no simulation, and runs share a pre-equilibration.
It runs the files' formulas as Python, so give it only the published problems.
"""

import contextlib
import functools
import re
import time

import libsbml
import numpy as np
import pandas as pd
import roadrunner
import yaml
from scipy.optimize import least_squares

AT_REST = 1e7  # A time by which these models have settled.
SCALES = {"lin": np.positive, "log": np.log, "log10": np.log10}
FUNCTIONS = {"exp": np.exp, "sqrt": np.sqrt, "log": np.log, "ln": np.log, "log10": np.log10}


def names_in(*texts):
    return set(re.findall(r"[A-Za-z_]\w*", " ".join(map(str, texts))))


@functools.cache
def code(formula):
    return compile(str(formula).strip().replace("^", "**"), "formula", "eval")


class Scope(dict):
    """Values, and formulas for the names that have none yet."""

    def __init__(self, values, formulas):
        super().__init__(values)
        self.formulas = formulas

    def __missing__(self, name):
        self[name] = self.value(self.formulas[name])
        return self[name]

    def value(self, formula):
        return eval(code(formula), dict(FUNCTIONS), self)


class Peer:
    """`tolerance` is the integrator's relative one."""

    def __init__(self, path, tolerance):
        index = yaml.safe_load(path.read_text())
        (files,) = index["problems"]

        def table(name, key=None):
            return pd.read_csv(path.parent / name, sep="\t", index_col=key)

        self.parameters = table(index["parameter_file"], "parameterId")
        self.conditions = table(files["condition_files"][0], "conditionId")
        self.observables = table(files["observable_files"][0], "observableId")
        self.tolerance = tolerance
        self._read_model(path.parent / files["sbml_files"][0])
        optional = "preequilibrationConditionId", "observableParameters", "noiseParameters"
        data = table(files["measurement_files"][0])
        data = data.assign(**{name: data.get(name, np.nan) for name in optional}).fillna("")
        runs = data.groupby(["preequilibrationConditionId", "simulationConditionId"])
        noise = names_in(*data.noiseParameters, *self.observables.noiseFormula)
        others = names_in(*data.observableParameters, *self.observables.observableFormula)
        self.noise_parameters = noise - others
        self.runs = [self._run(*keys, rows) for keys, rows in runs]
        self._simulate = functools.lru_cache(4096)(self._simulate)

    def _read_model(self, path):
        """Initial assignments are worked out here: libroadrunner would compile them anew."""
        document = libsbml.readSBMLFromFile(str(path))
        model, self.formulas = document.getModel(), {}
        for each in (*model.getListOfParameters(), *model.getListOfCompartments()):
            self.formulas[each.getId()] = getattr(each, "getSize", getattr(each, "getValue", 0))()
        self.ids = {}
        for each in model.getListOfSpecies():
            name, volume = each.getId(), each.getCompartment()
            is_amount = each.getHasOnlySubstanceUnits()
            self.ids[name] = name if is_amount else f"[{name}]"
            if each.isSetInitialAmount():
                self.formulas[name] = f"{each.getInitialAmount()} / {1 if is_amount else volume}"
            else:
                self.formulas[name] = (
                    f"{each.getInitialConcentration()} * {volume if is_amount else 1}"
                )
        rules = [rule for rule in model.getListOfRules() if rule.isAssignment()]
        self.ruled = {rule.getVariable() for rule in rules}
        for each in (*rules, *model.getListOfInitialAssignments()):
            self.formulas[each.getId()] = libsbml.formulaToL3String(each.getMath())
        model.getListOfInitialAssignments().clear()
        for each in model.getListOfParameters():
            each.setValue(np.nan_to_num(each.getValue()))
        self.species = [name for name in self.ids if name not in self.ruled]
        self.constants = [
            p.getId() for p in model.getListOfParameters() if p.getId() not in self.ruled
        ]
        self.runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        self.runner.integrator.relative_tolerance = self.tolerance
        self.runner.integrator.absolute_tolerance = self.tolerance * 1e-4
        self.runner.integrator.maximum_num_steps = 10**5
        places = list(self.runner.model.getGlobalParameterIds())
        self.places = np.array([places.index(name) for name in self.constants], np.int32)
        read = names_in(*self.observables.observableFormula, *self.observables.noiseFormula)
        moving = {rule.getVariable() for rule in model.getListOfRules()}
        self.columns = [*self.species, *sorted((read & moving) - set(self.species))]
        self.runner.timeCourseSelections = [self.ids.get(name, name) for name in self.columns]

    def _run(self, before, condition, rows):
        times = np.unique(np.r_[0, np.minimum(rows.time, AT_REST)])
        times = times if len(times) > 1 else np.r_[times, 1]
        groups, texts = [], []
        for (name, *given), some in rows.groupby(
            ["observableId", "observableParameters", "noiseParameters"]
        ):
            row = self.observables.loc[name]
            formulas = {"~y": row.observableFormula, "~sigma": row.noiseFormula}
            for kind, cell in zip(("observable", "noise"), given, strict=True):
                cells = enumerate(str(cell).split(";"), 1)
                formulas |= {f"{kind}Parameter{i}_{name}": text for i, text in cells}
            scale = SCALES[row.get("observableTransformation", "lin")]
            at = np.searchsorted(times, np.minimum(some.time, AT_REST))
            groups.append((formulas, scale, at, scale(some.measurement.to_numpy(float))))
            texts += formulas.values()
        settings = [self._settings(key) for key in (before, condition) if key]
        reach = names_in(*texts, *self.formulas, *(v for s in settings for v in s.values()))
        return settings, tuple(times), groups, reach

    def _settings(self, key):
        return self.conditions.loc[key].drop("conditionName", errors="ignore").dropna().to_dict()

    def _simulate(self, constants, x0, times):
        self.runner.reset()
        self.runner.model.setGlobalParameterValues(self.places, np.array(constants, float))
        for name, value in zip(self.species, x0, strict=True):
            self.runner.model[self.ids[name]] = value
        try:
            return np.array(self.runner.simulate(times=times))
        except RuntimeError:
            return np.full((len(times), len(self.columns)), np.nan)

    def residuals(self, run, values):
        """Over their noise, and that noise."""
        (settings, times, groups, _), rested = run, {}
        for i, each in enumerate(settings):
            kept = {name: value for name, value in rested.items() if name not in each}
            scope = Scope(values | kept, self.formulas | each)
            start = (tuple(scope[name] for name in part) for part in (self.constants, self.species))
            found = self._simulate(*start, times if i == len(settings) - 1 else (0, AT_REST))
            rested = dict(zip(self.species, found[-1], strict=False))
        parts = []
        for formulas, scale, at, measured in groups:
            columns = dict(zip(self.columns, found[at].T, strict=True))
            here = Scope(scope | columns, scope.formulas | formulas)
            sigma = here["~sigma"] + 0 * measured
            parts.append([(scale(here["~y"]) - measured) / sigma, sigma])
        return np.hstack(parts)

    def nll(self, values):
        """For observables on a linear scale."""
        values = self.parameters.nominalValue.to_dict() | values
        z, sigma = np.hstack([self.residuals(run, values) for run in self.runs])
        return float((z**2 / 2 + np.log(sigma * np.sqrt(2 * np.pi))).sum())

    def squares(self, values):
        """The sum of squares, with that of any normal priors."""
        values = self.parameters.nominalValue.to_dict() | values
        return float(sum((part(values) ** 2).sum() for part, _ in self._parts()))

    def _parts(self):
        """Functions that each give some residuals, and the names that reach them."""
        parts = [(lambda v, run=run: self.residuals(run, v)[0], run[-1]) for run in self.runs]
        for name, row in self.parameters.iterrows():
            if row.get("objectivePriorType") == "parameterScaleNormal":
                mean, width = map(float, row.objectivePriorParameters.split(";"))

                def prior(v, name=name, scale=SCALES[row.parameterScale], mean=mean, width=width):
                    return np.array([(scale(v[name]) - mean) / width])

                parts.append((prior, {name}))
        return parts

    def fit(self, guess, enough, seconds):
        """The least sum of squares that it finds. It stops at `enough`, or after the `seconds`."""
        self._simulate.cache_clear()
        table, parts = self.parameters.loc[list(guess)], self._parts()
        nominal, logs = (
            self.parameters.nominalValue.to_dict(),
            table.parameterScale.to_numpy() != "lin",
        )
        ends = np.array([table.lowerBound, table.upperBound, list(guess.values())], float)
        low, high, first = np.log10(ends, out=ends, where=logs)
        best, deadline = [np.inf], time.perf_counter() + seconds

        def values(point):
            return nominal | dict(
                zip(guess, np.where(logs, 10.0 ** (point * logs), point), strict=True)
            )

        def residuals(point):
            found = np.concatenate([part(values(point)) for part, _ in parts])
            best[0] = np.fmin(best[0], found @ found)
            if best[0] <= enough or time.perf_counter() > deadline:
                raise TimeoutError
            return found

        def jacobian(point):
            steps = self.tolerance**0.5 * np.where(logs, 1, np.maximum(abs(point), 1e-3))
            moved, blocks = [values(point + step) for step in np.diag(steps)], []
            for part, reach in parts:
                here = part(values(point))
                blocks.append(np.zeros((len(here), len(point))))
                for j in np.flatnonzero(table.index.isin(reach)):
                    blocks[-1][:, j] = (part(moved[j]) - here) / steps[j]
            return np.nan_to_num(np.vstack(blocks))

        with contextlib.suppress(TimeoutError), np.errstate(all="ignore"):
            tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
            least_squares(residuals, np.clip(first, low, high), jacobian, (low, high), **tolerances)
        return float(best[0])
