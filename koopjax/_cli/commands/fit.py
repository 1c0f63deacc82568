"""Estimate a model's parameters from measurements, with their standard errors."""

import argparse
import math
import sys
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from koopjax import FitResult, fit
from koopjax._cli.commands import figures, fit_petab, options, output
from koopjax._cli.commands.account import account, describe
from koopjax._cli.commands.fit_call import estimated, field_for, fit_arguments
from koopjax._cli.commands.fit_report import note_optima, profile_summary, report, summarise
from koopjax._cli.messages import Mistake, listing, note, quoted, suggestion
from koopjax._cli.models.doses import empty_at_first, note_early_doses
from koopjax._cli.models.formulas import Formula
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.models.model_file import read_model
from koopjax._cli.tables.headings import distinct
from koopjax._cli.tables.measurements import MeasuredData, read_runs
from koopjax._fitting.reporting.table import NO_BETTER

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_CONVERGED = 3
"""The exit status of a fit that stopped short of an optimum."""

_EXAMPLE = """example:
  koopjax fit model.toml counts.csv --plot fit.png

  with model.toml                            and counts.csv
    [equations]                                year,hare,lynx
    hare = "(alpha - beta*lynx)*hare"          1900,30.0,4.0
    lynx = "(delta*hare - gamma)*lynx"         1901,47.2,6.1
    [parameters]                               ...
    alpha = 0.5
    beta = { value = 0.03, min = 0 }
    gamma = 0.8
    delta = 0.03

  A PEtab problem takes the place of both files:
  koopjax fit problem.yaml --plot fit.png
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `koopjax fit` to its parser."""
    options.add_model(parser, _EXAMPLE, "the fit and its residuals")
    parser.set_defaults(usage_error=parser.error)
    add = parser.add_argument
    add("data", metavar="DATA.csv", nargs="?", help="times and measurements, as CSV or .xlsx")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--out", metavar="FILE", help="write the data, fitted values and residuals as CSV")
    add(
        "--loss",
        choices=("huber", "soft_l1", "cauchy", "laplace"),
        help="give outliers less weight",
    )
    add(
        "--start",
        metavar="T0",
        type=options.finite,
        help="the time of the initial state (default: each run's first)",
    )
    add(
        "--starts",
        metavar="N",
        type=options.count,
        help="search from N first guesses, spread within the bounds, and keep the best",
    )
    add("--seed", metavar="N", type=options.seed, default=0, help="for --starts (default: 0)")
    add(
        "--profile",
        metavar="NAME",
        nargs="?",
        action="append",
        default=[],
        help="a profile-likelihood interval for a parameter, or for all; may be repeated",
    )
    group = options.add_reading(parser)
    group.add_argument(
        "--run",
        metavar="HEADING",
        action="append",
        default=[],
        help="the column that groups rows into runs, each with its own initial state",
    )
    group.add_argument(
        "--one-run",
        action="store_true",
        help="take all the rows as one run, or with --run, all those of each label",
    )
    group.add_argument(
        "--limit",
        metavar="[NAME=]VALUE",
        type=options.limit,
        action="append",
        default=[],
        help="the limit for cells such as BLQ and <LOQ; may be repeated",
    )
    group.add_argument("--dose", metavar="STATE", help="the state that the table's doses go into")


def run(args: argparse.Namespace) -> int:
    """Fit the model to the data, write what the options ask for, and return the exit status."""
    if output.suffix(args.model) in fit_petab.SUFFIXES:
        return 0 if fit_petab.run(args) else NOT_CONVERGED
    if args.data is None:
        args.usage_error("the following arguments are required: DATA.csv")
    output.require_csv(args.out, ".csv")
    model = read_model(args.model)
    data = read_runs(args.data, model, options.reading(args, model))
    start = model.start if args.start is None else args.start
    read = account(data)
    print(describe(data.table.path, read), end="\n\n", file=sys.stderr)
    model = _with_doses(model, data, start, confirmed=bool(args.dose))
    _check_before_fitting(model, data, start)
    profiled = _parameters_to_profile(model, data, args.profile)
    arguments = fit_arguments(model, data, start)
    if args.starts:
        arguments |= {"starts": args.starts, "seed": args.seed}
    sources = [args.model, args.data]
    with (
        output.created(args.out, [*sources, args.plot]) as file,
        figures.drawn(args.plot, sources) as figure,
    ):
        result = fit(**arguments, loss=args.loss)
        if file is not None:
            _write_csv(file, data, result)
        if figure is not None:
            _draw(figure, model, data, result)
    summary = summarise(model, data, start, result) | {"read": read}
    if args.starts:
        summary |= {"starts": result.starts.tolist(), "reached_best": result.reached_best}
    if profiled and result.converged:
        summary["profiles"] = {name: profile_summary(result, name) for name in profiled}
    if args.json:
        output.print_json(summary)
    else:
        print(report(model, data, summary))
    if not result.converged:
        skipped = ", so it has no profiles" * bool(profiled)
        note(
            f"the fit did not converge{skipped}. Try closer first guesses, or bounds and --starts."
        )
    elif result.relative_residual > NO_BETTER:
        note(
            "the model fits hardly better than the mean of the data. Unless the noise is that "
            "large, the model is poor or this is a local minimum: try bounds and --starts."
        )
    if args.json:
        note_optima(result)
    return 0 if result.converged else NOT_CONVERGED


def _with_doses(
    model: ModelSpec, data: MeasuredData, start: float | None, confirmed: bool
) -> ModelSpec:
    """Return the model, with the states that only the table's doses fill starting empty.

    A dose that the model may already give itself, under `[doses]` or `[initial]`, is refused unless
    the user has `confirmed` with `--dose` that both count.
    """
    doses = [dose for run in data.runs for dose in run.doses]
    if not doses:
        return model
    if start is not None and (first := min(dose.time for dose in doses)) < start:
        raise Mistake(
            f"{data.table.path} has a dose at {first:g}, before the start at {start:g}. Pass "
            f"--start {first:g}, or leave the start out."
        )
    dosed = list(dict.fromkeys(dose.state for dose in doses))
    for state in () if confirmed else dosed:
        entry = model.initial.get(state)
        starts_filled = isinstance(entry, Formula) or (
            entry is not None and entry.fixed and entry.value
        )
        if state in model.doses or starts_filled:
            column = next(data.table.name(i) for i, roles in data.roles.items() if "AMT" in roles)
            raise Mistake(
                f"{data.table.path} has doses of {state}, and so may {model.path}, under "
                f"[{'doses' if state in model.doses else 'initial'}]. If they are the same, remove "
                f"that entry or pass --ignore {column}. If both count, pass --dose {state}."
            )
    # If anything is measured before the first dose, the states cannot be taken to start empty.
    for run in data.runs:
        before = run.ts < min((dose.time for dose in run.doses), default=math.inf)
        # Zeros, and values that are only known to be below a limit, do not count.
        if (np.nan_to_num(run.ys[before]) * (run.censored[before] < 1)).any():
            return model
    return empty_at_first(model, dosed)


def _check_before_fitting(model: ModelSpec, data: MeasuredData, start: float | None) -> None:
    """Refuse a fit whose start is unclear or that has no unknowns, and note what has no effect."""
    known, free = model.known_initial, estimated(model, data)
    for run in data.runs:
        if run.is_reset and start is not None and start < run.first:
            raise Mistake(
                f"{data.table.path} resets run {quoted(run.label)} at {run.first:g}, so its "
                f"initial state does not hold at {start:g}. Leave the start out."
            )
    first_times = [
        run.first for run in data.runs if run.first != 0 and not (run.doses or run.is_reset)
    ]
    if known and first_times and start is None:
        raise Mistake(
            f"[initial] fixes {listing(known)}, but not at what time: the data begin at "
            f"{first_times[0]:.10g}. Pass --start 0 or --start {first_times[0]:.10g}, or put "
            f"start = ... under [time] in {model.path}."
        )
    if len(known) == len(model.states) and not free:
        raise Mistake(f"{model.path} leaves nothing to fit. Remove a fixed = true.")
    note_early_doses(model, max(run.first for run in data.runs) if start is None else start)
    for name, quantity in free.items():
        if quantity.is_spread:
            note(f"the range or sd of {name} is for propagate. It does not limit the fit.")
        if name not in model.used:
            note(f"no equation uses the parameter {name}, so the data say nothing about it.")


def _parameters_to_profile(
    model: ModelSpec, data: MeasuredData, asked: list[str | None]
) -> list[str]:
    """Return the parameters that `--profile` names. None in `asked` stands for all shared ones."""
    shared = [name for name, quantity in estimated(model, data).items() if not quantity.per_run]
    if asked and not shared:
        raise Mistake("--profile needs a fitted parameter that all runs share, and there is none.")
    for name in filter(None, asked):
        if name not in shared:
            raise Mistake(
                f"--profile: {quoted(name)} is not a fitted parameter that all runs share. "
                f"{suggestion(name, [other for other in shared if other != name])}"
            )
    return [name for name in shared if name in asked or None in asked]


def _write_csv(file: BinaryIO, data: MeasuredData, result: FitResult) -> None:
    """Write the measurements, fitted values and residuals of each state and observation.

    Then come the flags of censored values, and last the fitted values at each further optimum.
    """
    headings: list[str] = []
    for name in data.names:
        for heading in (name, f"{name}_fit", f"{name}_residual"):
            headings.append(distinct(heading, headings))
    censored_columns = [
        k for k in range(len(data.names)) if any(run.censored[:, k].any() for run in data.runs)
    ]
    for k in censored_columns:
        headings.append(distinct(f"{data.names[k]}_censored", headings))
    other_optima = result.optima[1:]
    for number in range(2, 2 + len(other_optima)):
        for name in data.names:
            headings.append(distinct(f"{name}_fit_{number}", headings))
    headings.insert(0, distinct("t", headings))
    labelled = bool(data.runs[0].label)
    file.write(output.csv_header([distinct("run", headings)] * labelled + headings))
    for i, run in enumerate(data.runs):
        fitted, *other_fits = (
            np.asarray(optimum.ys[i])[:, : len(data.names)] for optimum in (result, *other_optima)
        )
        values = np.stack([run.ys, fitted, run.ys - fitted], axis=-1).reshape(len(fitted), -1)
        numbers = np.column_stack([run.ts, values, run.censored[:, censored_columns], *other_fits])
        file.write(output.csv_rows([run.label] * labelled, numbers))


def _draw(figure: "Figure", model: ModelSpec, data: MeasuredData, result: FitResult) -> None:
    """Draw each measured quantity above its residuals, in a panel with a scale of its own."""
    headings = {
        name: heading for name, heading in data.measured.items() if heading not in ("", "DV")
    }
    names = [figures.literal(headings.get(name, name)) for name in data.names]
    field = field_for(model, data)
    # Without an observer, the fit has a column for each extra entry of the field too.
    names += [""] * (0 if field.outputs else field.width - len(names))
    run_headings = " / ".join(
        data.table.headings[i] for i, roles in data.roles.items() if "run" in roles
    )
    labels = [
        f"{run_headings} {run.label}" if run.label[:1].isdigit() else run.label for run in data.runs
    ]
    labels = list(map(figures.literal, labels))
    figures.draw_fit(
        figure,
        result,
        [{"components": [data.names.index(name)]} for name in data.measured],
        names=names,
        run_names=labels,
        time_label=figures.time_label(data.timeline.unit, data.time),
        censored=[run.censored for run in data.runs],
    )
