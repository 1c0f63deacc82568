"""`koopjax fit PROBLEM.yaml`: a PEtab problem, whose own files say what to fit and how."""

import argparse
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from koopjax import FitResult, petab
from koopjax._cli.commands import figures, output
from koopjax._cli.commands.fit_report import OPTIMUM_KEYS, intervals, note_optima, profile_summary
from koopjax._cli.messages import Mistake, quoted, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".yaml", ".yml")

# Any other option is about a table or a model file, and is refused.
_APPLICABLE_OPTIONS = "command usage_error model json out plot starts seed profile".split()


def run(args: argparse.Namespace) -> bool:
    """Fit the problem, write what the options ask for, and return whether the fit converged."""
    for option, value in vars(args).items():
        if option not in _APPLICABLE_OPTIONS and value is not False and value not in (None, []):
            argument = value if option == "data" else f"--{option.replace('_', '-')}"
            raise Mistake(f"a PEtab problem lists its own data and settings. Leave {argument} out.")
    output.require_csv(args.out, ".csv")
    try:
        problem = petab.load(args.model)
    except ImportError as error:
        raise Mistake(str(error)) from None
    for name in filter(None, args.profile):
        if name not in problem.nominal:
            raise Mistake(
                f"--profile: {quoted(name)} is not an estimated parameter. "
                f"{suggestion(name, list(problem.nominal))}"
            )
    with (
        output.created(args.out, [args.model, args.plot]) as file,
        figures.drawn(args.plot, [args.model]) as figure,
    ):
        result = problem.fit(starts=args.starts or 1, seed=args.seed)
        if file is not None:
            _write_csv(file, problem, result)
        if figure is not None:
            _draw(figure, problem, result)
    keys = "params stderr nll converged message method starts reached_best".split()
    summary: dict[str, Any] = {key: getattr(result, key) for key in keys}
    summary |= {"on_bound": result.on_bound, "inseparable": result.inseparable}
    summary["optima"] = [
        {key: getattr(optimum, key) for key in OPTIMUM_KEYS} for optimum in result.optima
    ]
    if args.profile and result.converged:
        names = [name for name in result.names if name in args.profile or None in args.profile]
        summary["profiles"] = {name: profile_summary(result, name) for name in names}
    if args.json:
        output.print_json(summary)
        note_optima(result)
    else:
        print("\n\n".join(filter(None, [repr(result), intervals(summary)])))
    return result.converged


def _write_csv(file: BinaryIO, problem: petab.Problem, result: FitResult) -> None:
    """Write a line for each measurement, on its observable's scale, with each optimum's fit."""
    optima = result.optima
    headings = ["run", "observable", "t", "measured", "fit", "residual"]
    file.write(output.csv_header(headings + [f"fit_{i + 1}" for i in range(1, len(optima))]))
    for i, (run, ts, data) in enumerate(zip(problem.runs, result.ts, result.data, strict=True)):
        for k, (name, measured) in enumerate(zip(problem.observables, data.T, strict=True)):
            fitted, *other_fits = (optimum.ys[i][:, k] for optimum in optima)
            numbers = np.column_stack([ts, measured, fitted, measured - fitted, *other_fits])
            file.write(output.csv_rows([run, name], numbers[np.isfinite(measured)]))


def _draw(figure: "Figure", problem: petab.Problem, result: FitResult) -> None:
    """Draw a panel for each observable, with the runs in which it was measured."""
    measured = np.array([np.isfinite(run).any(0) for run in result.data])
    panels = [
        {"components": [k], "runs": np.flatnonzero(measured[:, k]).tolist()}
        for k in np.flatnonzero(measured.any(0)).tolist()
    ]
    names, runs = (
        [*map(figures.literal, labels)] for labels in (problem.observables, problem.runs)
    )
    figures.draw_fit(figure, result, panels, names=names, run_names=runs)
