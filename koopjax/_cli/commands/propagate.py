"""Carry initial states forward in time, and write their trajectories or their statistics."""

import argparse
import collections
import contextlib
import dataclasses
import shutil
import sys
import types
from typing import TYPE_CHECKING, Any

import numpy as np

from koopjax import plot
from koopjax._cli.commands import figures, options, output, statistics
from koopjax._cli.commands.propagation import Propagation
from koopjax._cli.commands.results import OutputTimes, write_csv, write_npz
from koopjax._cli.messages import Mistake, listing, note
from koopjax._cli.models.doses import note_early_doses
from koopjax._cli.models.field import Field
from koopjax._cli.models.formulas import Formula, parse
from koopjax._cli.models.model import TIME, ModelSpec
from koopjax._cli.models.model_file import read_model
from koopjax._cli.tables.inputs import read_inputs
from koopjax._cli.tables.states import InitialStates, draw_states, read_states, spreads
from koopjax._cli.tables.table import Reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_DRAWS = 10_000
"""The number of states that are drawn by default. They give a mean to 1% of the spread."""

_MAX_DRAWS = 10_000_000
"""The most states that may be drawn, since all the initial and final states are held in memory."""

# At most this many states, and this many times, are kept in memory for the figure.
_MAX_PLOTTED = 1000
_EXAMPLE = """example:
  koopjax propagate pendulum.toml states.csv --until 10 --samples 201 --out paths.csv

  with pendulum.toml                   and states.csv
    [equations]                          angle,rate
    angle = "rate"                       0.5,0
    rate = "-w^2*sin(angle)"             1.0,0.2
    [parameters]
    w = 2
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `koopjax propagate` to its parser."""
    options.add_model(parser, _EXAMPLE, "the trajectories")
    add = parser.add_argument
    add("states", metavar="STATES.csv", nargs="?", help="a state to a row (default: [initial])")
    add("--until", metavar="T", type=options.finite, required=True, help="the last time")
    add("--start", metavar="T0", type=options.finite, help="the first time (default: 0)")
    add(
        "--samples",
        metavar="N",
        type=options.count,
        default=101,
        help="evenly spaced times, both ends included; 1 gives the last alone (default: 101)",
    )
    add(
        "--tol",
        metavar="E",
        type=options.positive,
        help="the largest absolute error allowed (default: 1e-8 of each state's size)",
    )
    add("--stop", metavar="FORMULA", help="stop each state where this falls through zero")
    add(
        "--draws",
        metavar="N",
        type=options.count,
        help=f"states to draw from the model's ranges and spreads (default: {_DEFAULT_DRAWS:,})",
    )
    add("--seed", metavar="N", type=options.seed, default=0, help="for the draws (default: 0)")
    add(
        "--summary",
        action="store_true",
        help="print the mean, spread and quantiles at the end (the default for drawn states)",
    )
    add("--json", action="store_true", help="print that summary as JSON")
    add("--inputs", metavar="FILE", help="a table of the model's [inputs] over time")
    add("--out", metavar="FILE", help="a .csv or .npz file (default: CSV on standard output)")
    add("--keep-going", action="store_true", help="leave a state that fails empty, and go on")
    options.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    """Propagate the states, write what the options ask for, and return the exit status."""
    out = None if args.out == "-" else args.out
    is_npz = out is not None and output.suffix(out) == ".npz"
    if not is_npz:
        output.require_csv(out, ".csv or .npz")
    model = read_model(args.model)
    reading = options.reading(args, model)
    reading.require_known([*model.states, *model.parameters, *model.inputs])
    start = next(t for t in (args.start, model.start, 0.0) if t is not None)
    field = Field(model, () if args.stop is None else (_stop_formula(args.stop, model),))
    states = _initial_states(args, model, reading, start)
    is_random = args.states is None and bool(spreads(model))
    wants_summary = args.summary or args.json or (is_random and args.out != "-")
    if wants_summary and args.out == "-":
        raise Mistake("the summary and --out - would share standard output. Give --out a file.")
    wants_trajectories = out is not None or not wants_summary
    times = OutputTimes(start, args.until, args.samples if wants_trajectories or args.plot else 1)
    note_early_doses(model, min(start, args.until))
    if args.states is not None:  # --rows then applies to the states, and not to the inputs.
        reading = dataclasses.replace(reading, rows=())
    signal = read_inputs(args.inputs, model, reading, np.array([start, args.until]))
    propagation = Propagation(
        field, states, times, signal, max_plotted=_MAX_PLOTTED if args.plot else 1
    )
    sources = [args.model, args.states, args.inputs]
    with (
        output.created(out, [*sources, args.plot]) as file,
        figures.drawn(args.plot, sources) as figure,
    ):
        if file is not None:
            _require_space(args.out, file.name, len(states.x0) * times.count * len(states.names))
        write = write_npz if is_npz else write_csv
        with contextlib.closing(propagation.blocks(args.tol, keep_going=args.keep_going)) as blocks:
            if wants_trajectories:
                write(file or sys.stdout.buffer, states, times, blocks)
            else:
                # Run through the blocks without keeping them. The `Propagation` records what the
                # summary needs.
                collections.deque(blocks, maxlen=0)
        if figure is not None:
            _draw(figure, propagation, figures.time_label(reading.time_unit))
    if propagation.failed.any():
        note(
            f"{propagation.failed.sum():,} of the states failed, and have no values. "
            f"The first is at {states.place(int(propagation.failed.argmax()))}."
        )
    if out is not None:
        print(
            f"Wrote {len(states.x0):,} x {times.count:,} samples (states x times) to {out}. "
            f"The largest error found is {propagation.error:.1e}.",
            file=sys.stderr,
        )
    if wants_summary:
        summary = statistics.summarise(
            states.names, args.until, propagation.ends, ~propagation.failed, propagation.stop_times
        )
        if args.json:
            output.print_json(summary)
        else:
            print(statistics.report(summary))
    elif propagation.stop_times is not None:
        note(f"{np.isfinite(propagation.stop_times).sum():,} of {len(states.x0):,} states stopped.")
    return 0


def _stop_formula(text: str, model: ModelSpec) -> Formula:
    """Parse the formula of `--stop`, which must depend on a state or the time, and on no input."""
    try:
        formula = parse(text, dict.fromkeys([*model.names, *TIME]))
    except Mistake as error:
        raise Mistake(f"--stop: {error}") from None
    needs = model.needs([formula])
    if inputs := sorted(needs.intersection(model.inputs)):
        raise Mistake(f"--stop cannot use the input {listing(inputs)}. Use states or the time.")
    if not needs.intersection(model.states) and not model.needs_time([formula]):
        raise Mistake("--stop never changes. Use a state or the time in it, as in --stop 'x - 1'.")
    return formula


def _initial_states(
    args: argparse.Namespace, model: ModelSpec, reading: Reading, start: float
) -> InitialStates:
    """Return the initial states: from the table if there is one, and else from the model file."""
    if args.states is not None:
        if args.draws:
            raise Mistake("the table sets the number of states. Leave out either it or --draws.")
        return read_states(args.states, model, reading, start, args.seed)
    if args.draws and not spreads(model):
        raise Mistake(
            f"{model.path} has nothing to draw. Under [initial] or [parameters], write "
            "x = { range = [0, 1] } or x = { value = 1, sd = 0.1 }."
        )
    if (count := args.draws or (_DEFAULT_DRAWS if spreads(model) else 1)) > _MAX_DRAWS:
        raise Mistake(f"the limit for --draws is {_MAX_DRAWS:,}. Use several runs of other --seed.")
    return draw_states(model, count, args.seed)


def _require_space(out: str, temporary_path: str | int, number_count: int) -> None:
    """Refuse at the outset a result that would not fit on the disk, at 8 bytes for each number.

    `temporary_path` is the `name` of the open file, which becomes `out` once it is complete.
    """
    if (
        isinstance(temporary_path, str)
        and temporary_path != out
        # Entry 2 of the disk's usage is its free space.
        and 8 * number_count > (free := shutil.disk_usage(temporary_path)[2])
    ):
        raise Mistake(
            f"{out} would take {8 * number_count / 1e9:,.1f} GB or more, and its disk has "
            f"{free / 1e9:,.1f} GB free. Ask for fewer --samples."
        )


def _draw(figure: "Figure", propagation: Propagation, time_label: str) -> None:
    """Draw each state against time, and beside them the plane of the first two."""
    ts, names, stops = (
        propagation.times(propagation.plotted_samples),
        propagation.states.names,
        propagation.plotted_stops,
    )
    # The figures read these three attributes, as they would from a result of `solve`.
    ys = types.SimpleNamespace(
        ys=propagation.plotted, event_time=stops[:, 0], event_state=stops[:, 1:]
    )
    runs = [figures.literal(propagation.states.name(row)) for row in propagation.plotted_rows]
    labels: dict[str, Any] = {"names": names, "time_label": time_label}
    rows = min(len(names), 8) if len(ts) > 1 else 0
    has_plane = len(names) > 1 or not rows
    figure.set_size_inches(6 * bool(rows) + 5.5 * has_plane, max(4.5, 1.3 * rows))
    grid = figure.add_gridspec(max(rows, 1), bool(rows) + has_plane)
    for k in range(rows):
        ax = figure.add_subplot(grid[k, 0])
        plot.trajectories(ts, ys, ax=ax, components=[k], run_names=runs, **labels)
        if k and ax.legend_:
            ax.legend_.remove()
        ax.label_outer()
    if has_plane:
        ax = figure.add_subplot(grid[:, -1])
        if len(runs) > 20 or not rows:
            plot.cloud(ts, ys, ax=ax, **labels)
        else:
            plot.trajectories(ts, ys, ax=ax, components=[0, 1], phase=True, **labels)
