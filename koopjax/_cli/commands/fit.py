"""Estimate a model's parameters from measurements, with their standard errors."""

import argparse
import math
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from koopjax import FitResult, fit, plot
from koopjax._cli.commands import figures, options, output
from koopjax._cli.messages import Mistake, aligned, listing, note, printable
from koopjax._cli.models.model import Field, Model
from koopjax._cli.models.model_file import read_model
from koopjax._cli.tables.runs import Data, Run, read_runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_CONVERGED = 3
"""The exit status of a fit that stopped short of an optimum."""

_LISTED = 20  # The most runs whose initial states are printed.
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
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, _EXAMPLE, "the fit and its residuals")
    add = parser.add_argument
    add("data", metavar="DATA.csv", help="a column for the time, and one for each measured state")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--out", metavar="FILE", help="write the data, fitted values and residuals as CSV")
    add("--loss", choices=("huber", "soft_l1", "cauchy"), help="give outliers less weight")
    add(
        "--start",
        metavar="T0",
        type=options.finite,
        help="the time of the initial state (default: each run's first)",
    )
    group = options.add_reading(parser)
    group.add_argument(
        "--run",
        metavar="HEADING",
        action="append",
        default=[],
        help="the column that groups rows into runs, each with its own initial state",
    )
    group.add_argument("--one-run", action="store_true", help="take all the rows as one run")


def run(args: argparse.Namespace) -> int:
    if args.run and args.one_run:
        raise Mistake("--run and --one-run contradict each other. Pass only one of them.")
    output.require_csv(args.out, ".csv")
    model = read_model(args.model)
    data = read_runs(args, model)
    start = model.start if args.start is None else args.start
    _check(model, data, start)
    sources = [args.model, args.data]
    with (
        output.created(args.out, [*sources, args.plot]) as file,
        figures.drawn(args.plot, sources) as figure,
    ):
        found = _fit(model, data, start, args.loss)
        if file is not None:
            _write(file, model, data, found)
        if figure is not None:
            _draw(figure, model, data, found)
    summary = _summary(model, data, start, found)
    if args.json:
        output.print_json(summary)
    else:
        print(_report(model, data, summary))
    if not found.converged:
        note("the fit did not converge. Try first guesses that are closer, or bounds.")
    elif found.relative_residual > 0.5:
        note(
            "the residuals are over half the spread of the data. Unless the noise is that large, "
            "the model is poor or this is a local minimum: try other first guesses."
        )
    return 0 if found.converged else NOT_CONVERGED


def _check(model: Model, data: Data, start: float | None) -> None:
    known = [name for name, quantity in model.initial.items() if quantity.fixed]
    firsts = [each.ts[0] for each in data.runs if each.ts[0] != 0]
    if known and firsts and start is None:
        raise Mistake(
            f"[initial] fixes {listing(known)}, but not at what time: the data begin at "
            f"{firsts[0]:.10g}. Pass --start 0 or --start {firsts[0]:.10g}, or put start = ... "
            f"under [time] in {model.path}."
        )
    if len(known) == len(model.states) and all(q.fixed for q in model.parameters.values()):
        raise Mistake(f"{model.path} leaves nothing to fit. Remove a fixed = true.")
    for name, quantity in model.parameters.items():
        if name not in model.used and not quantity.fixed:
            note(f"no equation uses the parameter {name}, so the data say nothing about it.")


def _first_guess(model: Model, run: Run, start: float | None) -> list[float]:
    """The values in `[initial]`, unless they are guesses and the run starts with a measurement."""
    measured = ~np.isnan(run.ys[0]) & (start in (None, run.ts[0]))
    given = [model.initial.get(name) for name in model.states]
    return [
        math.nan if quantity is None or (seen and not quantity.fixed) else quantity.value
        for quantity, seen in zip(given, measured, strict=True)
    ]


def _fit(model: Model, data: Data, start: float | None, loss: str | None) -> FitResult:
    field, runs = Field(model), data.runs
    x0 = np.array([_first_guess(model, each, start) for each in runs])
    free = [name not in model.initial or not model.initial[name].fixed for name in model.states]
    quantities = model.parameters.items()
    starts = [each.ts[0] if start is None else start for each in runs]
    return fit(
        field,
        [each.ts for each in runs],
        [field.with_clock(each.ys, math.nan) for each in runs],
        model.params,
        x0=field.with_clock(x0, starts),
        fit_x0=free + [False] * field.has_clock,
        t0=starts,
        sigma=[field.with_clock(each.sigma, 1.0) for each in runs] if model.sigma else None,
        bounds={name: (q.min, q.max) for name, q in quantities if not q.fixed},
        fixed=[name for name, q in quantities if q.fixed],
        inputs=field.inputs([each.signal for each in runs]),
        loss=loss,
    )


def _summary(model: Model, data: Data, start: float | None, found: FitResult) -> dict[str, Any]:
    """The result by name, in the order of the model file."""

    def by_state(values: Any) -> dict[str, float]:
        return dict(zip(model.states, np.asarray(values).tolist(), strict=False))

    starts = zip(data.runs, found.x0, found.x0_stderr, strict=True)
    seen = ~np.isnan(np.concatenate([each.ys for each in data.runs]))
    squares = np.where(seen, np.concatenate(found.residuals)[:, : seen.shape[1]], 0) ** 2
    rmse = by_state(np.sqrt(squares.sum(0) / np.maximum(seen.sum(0), 1)))
    return {
        "params": {name: float(found.params[name]) for name in model.parameters},
        "stderr": {name: float(found.stderr[name]) for name in model.parameters},
        "sse": float(found.sse),
        "converged": bool(found.converged),
        "message": found.message,
        "fixed": [name for name, quantity in model.parameters.items() if quantity.fixed],
        "on_bound": list(found.on_bound),
        "inseparable": list(found.inseparable),
        "measurements": seen.sum(),
        "rmse": {name: rmse[name] for name in data.measured},
        "time": data.time,
        "columns": data.measured,
        "unmeasured": data.unmeasured,
        "runs": [
            {
                "name": each.label,
                "start": each.ts[0] if start is None else start,
                "initial": by_state(x0),
                "stderr": by_state(stderr),
            }
            for each, x0, stderr in starts
        ],
    }


def _report(model: Model, data: Data, summary: dict[str, Any]) -> str:
    def cells(value: float, stderr: float, fixed: bool) -> tuple[str, str]:
        spread = f"{stderr:#.4g}".rstrip(".") if math.isfinite(stderr) else "unknown"
        return f"{value:#.6g}".rstrip("."), "fixed" if fixed else spread

    rows = [("parameter", "estimate", "std. error")] * bool(model.parameters)
    for name, value in summary["params"].items():
        rows.append((name, *cells(value, summary["stderr"][name], name in summary["fixed"])))
    runs = summary["runs"]
    for each in runs[:_LISTED]:
        title = f"run {each['name']}" if each["name"] else "state"
        rows += [("", "", ""), (f"{title} at {each['start']:.10g}", "estimate", "std. error")]
        for name, value in each["initial"].items():
            fixed = name in model.initial and model.initial[name].fixed
            rows.append((name, *cells(value, each["stderr"][name], fixed)))
    source = f"{summary['measurements']:,} measurements of {listing(data.measured)}"
    source += f" in {len(runs):,} runs" * (len(runs) > 1)
    head = [f"Fitted {source}, with the time in column '{printable(data.time)}'."]
    if data.unmeasured:
        head.append(f"Unmeasured, with no column of values: {listing(data.unmeasured)}.")
    rmse = ", ".join(f"{value:.4g} for {name}" for name, value in summary["rmse"].items())
    foot = [f"--json has the other {len(runs) - _LISTED:,} runs."] * (len(runs) > _LISTED)
    foot += [
        f"SSE {summary['sse']:.8g}{' (weighted)' * bool(model.sigma)}; RMS residual {rmse}.",
        "Converged." if summary["converged"] else f"NOT CONVERGED: {summary['message']}.",
    ]
    if summary["on_bound"]:
        foot.append(f"On a bound, and so without a standard error: {listing(summary['on_bound'])}.")
    if summary["inseparable"]:
        foot.append(
            f"The data do not determine {listing(summary['inseparable'])}. Other values fit as "
            "well: fix some, or measure more."
        )
    return "\n\n".join(["\n".join(head), aligned(rows).strip("\n"), "\n".join(foot)])


def _write(file: BinaryIO, model: Model, data: Data, found: FitResult) -> None:
    """For each state its measurements, the model's values and the residuals."""
    headings: list[str] = []
    for name in model.states:
        for heading in (name, f"{name}_fit", f"{name}_residual"):
            headings.append(output.distinct(heading, headings))
    headings.insert(0, output.distinct("t", headings))
    labelled = bool(data.runs[0].label)
    file.write(output.csv_header([output.distinct("run", headings)] * labelled + headings))
    for each, fitted in zip(data.runs, found.ys, strict=True):
        fitted = np.asarray(fitted)[:, : len(model.states)]
        values = np.stack([each.ys, fitted, each.ys - fitted], axis=-1).reshape(len(fitted), -1)
        file.write(output.csv_rows([each.label] * labelled, np.column_stack([each.ts, values])))


def _draw(figure: "Figure", model: Model, data: Data, found: FitResult) -> None:
    """A panel for each measured state, since their scales may differ, above its residuals."""
    names = [figures.literal(data.measured.get(name, name)) for name in model.states]
    names += ["t"] * Field(model).has_clock
    shown = [model.states.index(name) for name in data.measured][:12]
    across = min(len(shown), 2 if len(shown) == 4 else 3)
    down = math.ceil(len(shown) / across)
    figure.set_size_inches(2 + 4.5 * across, 4.6 * down)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    labels = [figures.literal(each.label) for each in data.runs]
    for at, k in enumerate(shown):
        row, column = divmod(at, across)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        plot.fit(found, ax=(top, bottom), names=names, components=[k], run_names=labels)
        bottom.set_xlabel(figures.literal(data.time))
