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
from koopjax._cli.models.model import Model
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
    _check(model, data, start)
    profiled = _profiled(model, data, args.profile)
    arguments = fit_arguments(model, data, start)
    if args.starts:
        arguments |= {"starts": args.starts, "seed": args.seed}
    sources = [args.model, args.data]
    with (
        output.created(args.out, [*sources, args.plot]) as file,
        figures.drawn(args.plot, sources) as figure,
    ):
        found = fit(**arguments, loss=args.loss)
        if file is not None:
            _write(file, data, found)
        if figure is not None:
            _draw(figure, model, data, found)
    summary = summarise(model, data, start, found) | {"read": read}
    if args.starts:
        summary |= {"starts": found.starts.tolist(), "reached_best": found.reached_best}
    if profiled and found.converged:
        summary["profiles"] = {name: profile_summary(found, name) for name in profiled}
    if args.json:
        output.print_json(summary)
    else:
        print(report(model, data, summary))
    if not found.converged:
        skipped = ", so it has no profiles" * bool(profiled)
        note(
            f"the fit did not converge{skipped}. Try closer first guesses, or bounds and --starts."
        )
    elif found.relative_residual > NO_BETTER:
        note(
            "the model fits hardly better than the mean of the data. Unless the noise is that "
            "large, the model is poor or this is a local minimum: try bounds and --starts."
        )
    if args.json:
        note_optima(found)
    return 0 if found.converged else NOT_CONVERGED


def _with_doses(model: Model, data: MeasuredData, start: float | None, confirmed: bool) -> Model:
    """The model for a table's doses, unless it may already give them itself."""
    doses = [dose for each in data.runs for dose in each.doses]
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
        filled = isinstance(entry, Formula) or (entry is not None and entry.fixed and entry.value)
        if state in model.doses or filled:
            column = next(data.table.name(i) for i, roles in data.roles.items() if "AMT" in roles)
            raise Mistake(
                f"{data.table.path} has doses of {state}, and so may {model.path}, under "
                f"[{'doses' if state in model.doses else 'initial'}]. If they are the same, remove "
                f"that entry or pass --ignore {column}. If both count, pass --dose {state}."
            )
    for each in data.runs:  # What is measured before any dose was there already.
        before = each.ts < min((dose.time for dose in each.doses), default=math.inf)
        if (np.nan_to_num(each.ys[before]) * (each.censored[before] < 1)).any():
            return model
    return empty_at_first(model, dosed)


def _check(model: Model, data: MeasuredData, start: float | None) -> None:
    known, free = model.known_initial, estimated(model, data)
    for each in data.runs:
        if each.is_reset and start is not None and start < each.first:
            raise Mistake(
                f"{data.table.path} resets run {quoted(each.label)} at {each.first:g}, so its "
                f"initial state does not hold at {start:g}. Leave the start out."
            )
    firsts = [r.first for r in data.runs if r.first != 0 and not (r.doses or r.is_reset)]
    if known and firsts and start is None:
        raise Mistake(
            f"[initial] fixes {listing(known)}, but not at what time: the data begin at "
            f"{firsts[0]:.10g}. Pass --start 0 or --start {firsts[0]:.10g}, or put start = ... "
            f"under [time] in {model.path}."
        )
    if len(known) == len(model.states) and not free:
        raise Mistake(f"{model.path} leaves nothing to fit. Remove a fixed = true.")
    note_early_doses(model, max(each.first for each in data.runs) if start is None else start)
    for name, quantity in free.items():
        if quantity.is_spread:
            note(f"the range or sd of {name} is for propagate. It does not limit the fit.")
        if name not in model.used:
            note(f"no equation uses the parameter {name}, so the data say nothing about it.")


def _profiled(model: Model, data: MeasuredData, asked: list[str | None]) -> list[str]:
    """The parameters that `--profile` names, or all that it could if it names none."""
    shared = [name for name, quantity in estimated(model, data).items() if not quantity.per_run]
    if asked and not shared:
        raise Mistake("--profile needs a fitted parameter that all runs share, and there is none.")
    for name in filter(None, asked):
        if name not in shared:
            raise Mistake(
                f"--profile: {quoted(name)} is not a fitted parameter that all runs share. "
                f"{suggestion(name, [each for each in shared if each != name])}"
            )
    return [name for name in shared if name in asked or None in asked]


def _write(file: BinaryIO, data: MeasuredData, found: FitResult) -> None:
    """For each state and observation its measurements, the model's values and the residuals.

    The model's values at each further optimum come last.
    """
    headings: list[str] = []
    for name in data.names:
        for heading in (name, f"{name}_fit", f"{name}_residual"):
            headings.append(distinct(heading, headings))
    flagged = [k for k in range(len(data.names)) if any(r.censored[:, k].any() for r in data.runs)]
    for k in flagged:
        headings.append(distinct(f"{data.names[k]}_censored", headings))
    others = found.optima[1:]
    for number in range(2, 2 + len(others)):
        for name in data.names:
            headings.append(distinct(f"{name}_fit_{number}", headings))
    headings.insert(0, distinct("t", headings))
    labelled = bool(data.runs[0].label)
    file.write(output.csv_header([distinct("run", headings)] * labelled + headings))
    for i, each in enumerate(data.runs):
        fitted, *further = (np.asarray(at.ys[i])[:, : len(data.names)] for at in (found, *others))
        values = np.stack([each.ys, fitted, each.ys - fitted], axis=-1).reshape(len(fitted), -1)
        numbers = np.column_stack([each.ts, values, each.censored[:, flagged], *further])
        file.write(output.csv_rows([each.label] * labelled, numbers))


def _draw(figure: "Figure", model: Model, data: MeasuredData, found: FitResult) -> None:
    """A panel for each measured quantity, since their scales may differ, above its residuals."""
    headings = {name: each for name, each in data.measured.items() if each not in ("", "DV")}
    names = [figures.literal(headings.get(name, name)) for name in data.names]
    field = field_for(model, data)
    names += [""] * (0 if field.outputs else field.width - len(names))
    keys = " / ".join(data.table.headings[i] for i, roles in data.roles.items() if "run" in roles)
    labels = [f"{keys} {r.label}" if r.label[:1].isdigit() else r.label for r in data.runs]
    labels = list(map(figures.literal, labels))
    figures.draw_fit(
        figure,
        found,
        [{"components": [data.names.index(name)]} for name in data.measured],
        names=names,
        run_names=labels,
        time_label=figures.time_label(data.timeline.unit, data.time),
        censored=[each.censored for each in data.runs],
    )
