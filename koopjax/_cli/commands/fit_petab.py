"""`koopjax fit PROBLEM.yaml`: a PEtab problem, whose own files say what to fit and how."""

import argparse
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from koopjax import FitResult, petab
from koopjax._cli.commands import figures, output
from koopjax._cli.commands.fit_report import OF_AN_OPTIMUM, intervals, note_optima, profile_summary
from koopjax._cli.messages import Mistake, quoted, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".yaml", ".yml")

_APPLICABLE = "command usage_error model json out plot starts seed profile".split()


def run(args: argparse.Namespace) -> bool:
    """Whether the fit converged."""
    for option, value in vars(args).items():
        if option not in _APPLICABLE and value is not False and value not in (None, []):
            given = value if option == "data" else f"--{option.replace('_', '-')}"
            raise Mistake(f"a PEtab problem lists its own data and settings. Leave {given} out.")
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
        found = problem.fit(starts=args.starts or 1, seed=args.seed)
        if file is not None:
            _write(file, problem, found)
        if figure is not None:
            _draw(figure, problem, found)
    keys = "params stderr nll converged message method starts reached_best".split()
    summary: dict[str, Any] = {key: getattr(found, key) for key in keys}
    summary |= {"on_bound": found.on_bound, "inseparable": found.inseparable}
    summary["optima"] = [{key: getattr(at, key) for key in OF_AN_OPTIMUM} for at in found.optima]
    if args.profile and found.converged:
        names = [name for name in found.names if name in args.profile or None in args.profile]
        summary["profiles"] = {name: profile_summary(found, name) for name in names}
    if args.json:
        output.print_json(summary)
        note_optima(found)
    else:
        print("\n\n".join(filter(None, [repr(found), intervals(summary)])))
    return found.converged


def _write(file: BinaryIO, problem: petab.Problem, found: FitResult) -> None:
    """A line for each measurement, on its observable's scale, with a fit for each optimum."""
    optima = found.optima
    headings = ["run", "observable", "t", "measured", "fit", "residual"]
    file.write(output.csv_header(headings + [f"fit_{i + 1}" for i in range(1, len(optima))]))
    for i, (run, ts, data) in enumerate(zip(problem.runs, found.ts, found.data, strict=True)):
        for k, (name, measured) in enumerate(zip(problem.observables, data.T, strict=True)):
            model, *further = (each.ys[i][:, k] for each in optima)
            numbers = np.column_stack([ts, measured, model, measured - model, *further])
            file.write(output.csv_rows([run, name], numbers[np.isfinite(measured)]))


def _draw(figure: "Figure", problem: petab.Problem, found: FitResult) -> None:
    measured = np.array([np.isfinite(run).any(0) for run in found.data])
    panels = [
        {"components": [k], "runs": np.flatnonzero(measured[:, k]).tolist()}
        for k in np.flatnonzero(measured.any(0)).tolist()
    ]
    names, runs = ([*map(figures.literal, each)] for each in (problem.observables, problem.runs))
    figures.draw_fit(figure, found, panels, names=names, run_names=runs)
