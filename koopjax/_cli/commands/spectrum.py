"""List the Koopman matrix's eigenvalues, and the principal ones of the attractor."""

import argparse
import textwrap

import numpy as np

from koopjax import AccuracyError, Basis, assemble, plot, spectrum
from koopjax._cli.commands import figures, options, output
from koopjax._cli.messages import Mistake, aligned, listing, note
from koopjax._cli.models.field import Field
from koopjax._cli.models.model import ModelSpec, Quantity
from koopjax._cli.models.model_file import read_model
from koopjax._eigenfunctions.attractor import Attractor
from koopjax._eigenfunctions.eigenfunctions import attractor_from, eigenvalue_text, printed_point
from koopjax._polynomials.indices import highest_order
from koopjax._progress import progress

# Without `--order`, the basis has `_DEFAULT_ORDER`, or a lower order if it would have more than
# `_MAX_DEFAULT_FUNCTIONS`. That keeps the command quick, and its table short, for a model with many
# states.
_DEFAULT_ORDER, _MAX_DEFAULT_FUNCTIONS = 5, 250
_EXAMPLE = """example:
  koopjax spectrum pendulum.toml --order 7 --best 10 --plot spectrum.png

  with pendulum.toml
    [equations]
    angle = "rate"
    rate = "-sin(angle)"
    [box]
    angle = [-0.5, 0.5]
    rate = [-0.5, 0.5]
"""
_CAVEAT = """\
These belong to the matrix on this box. A large residual marks an artefact of truncation, but a
small one does not show that an eigenvalue is the system's own. The principal ones are."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `koopjax spectrum` to its parser."""
    options.add_model(parser, _EXAMPLE, "the eigenvalues, coloured by residual")
    add = parser.add_argument
    add(
        "--order",
        metavar="N",
        type=options.count,
        help=f"the degree of the polynomials (default: {_DEFAULT_ORDER}, or less for many states)",
    )
    add("--best", metavar="N", type=options.count, help="list only the N smallest residuals")
    add("--json", action="store_true", help="print JSON in place of the table")


def run(args: argparse.Namespace) -> int:
    """Print the spectrum as a table or as JSON, draw it if asked, and return the exit status."""
    model = read_model(args.model)
    if model.inputs or model.uses_time:
        raise Mistake(
            f"{model.path} depends on {listing(model.inputs) or 'the time'}, and only a system "
            "without inputs or explicit time has a spectrum. Put a constant in its place."
        )
    if lacking := [name for name in model.states if name not in model.box]:
        note(
            f"{model.path} gives no range for {listing(lacking)}, so [-1, 1] is used. The spectrum "
            f"depends on it: under [box], add {lacking[0]} = [low, high]."
        )
    box = {name: model.box.get(name, (-1.0, 1.0)) for name in model.states}
    lower, upper = zip(*box.values(), strict=True)
    order = args.order or max(
        1, min(_DEFAULT_ORDER, highest_order(len(box), _MAX_DEFAULT_FUNCTIONS))
    )
    with figures.drawn(args.plot, [args.model]) as figure:
        with progress("koopjax: spectrum", 4) as bar:
            basis = Basis(lower, upper, order)
            operator = assemble(Field(model), basis, model.params)
            bar.update()
            decomposition = spectrum(operator)
            eigenvalues = np.asarray(decomposition.eigenvalues)
            bar.update()
            residuals = np.asarray(decomposition.residuals)
            bar.update()
            start = _initial_state(model, box)
            attractor = _attractor_or_refusal(model, start)
        if figure is not None:
            plot.spectrum(decomposition, ax=figure.add_subplot(), names=model.states)
    listed = np.sort(np.argsort(residuals, kind="stable")[: args.best])
    entries = [(i, eigenvalues[i].real, eigenvalues[i].imag, residuals[i]) for i in listed]
    keys = ("index", "real", "imag", "residual")
    if args.json:
        rows = [dict(zip(keys, entry, strict=True)) for entry in entries]
        summary = {"order": order, "box": box, "eigenvalues": rows}
        output.print_json(summary | _principal_summary(model, attractor))
        return 0
    ranges = ", ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in box.items())
    print(f"{basis.size} eigenvalues at order {order}, for {ranges}\n")
    # Rounding noise in a part that is zero would hide the pattern.
    noise = 1e-12 * abs(eigenvalues).max()
    lines = [
        (str(i), *(f"{v if abs(v) > noise else 0:#.7g}" for v in parts), f"{residual:.1e}")
        for i, *parts, residual in entries
    ]
    print(aligned([keys, *lines], left=0))
    print(f"\n{_CAVEAT}\n\n{_principal_text(model, start, attractor)}")
    return 0


def _initial_state(model: ModelSpec, box: dict[str, tuple[float, float]]) -> np.ndarray:
    """Return the state that `[initial]` gives. A component that it lacks is at the box's centre."""
    state = {name: (low + high) / 2 for name, (low, high) in box.items()}
    state |= {name: q.value for name, q in model.initial.items() if isinstance(q, Quantity)}
    derived = model.evaluate(model.derived.values(), model.params)
    state |= zip(model.derived, map(float, derived), strict=True)
    return np.array([state[name] for name in model.states], float)


def _attractor_or_refusal(model: ModelSpec, start: np.ndarray) -> Attractor | AccuracyError:
    """Return the attractor that the motion from `start` reaches, or the error that says why not."""
    try:
        return attractor_from(Field(model), start, model.params)[0]
    except AccuracyError as refusal:
        return refusal


def _principal_summary(model: ModelSpec, attractor: Attractor | AccuracyError) -> dict[str, object]:
    """Return the JSON entries on the attractor: its eigenvalues, or why there is none."""
    if isinstance(attractor, AccuracyError):
        return {"principal": None, "no_attractor": attractor.cause}
    principal = {
        "eigenvalues": [
            {"real": value.real, "imag": value.imag} for value in attractor.eigenvalues
        ],
        "point": dict(zip(model.states, attractor.point, strict=True)),
        "period": attractor.sections and attractor.sections.period,
    }
    return {"principal": principal, "no_attractor": None}


def _principal_text(
    model: ModelSpec, start: np.ndarray, attractor: Attractor | AccuracyError
) -> str:
    """Return the text that lists the attractor's eigenvalues, or says why there is none."""

    def named(state: np.ndarray) -> str:
        """Return a state as text, such as `angle = 0.5, rate = 0`."""
        return ", ".join(f"{n} = {v:.7g}" for n, v in zip(model.states, state, strict=True))

    if isinstance(attractor, AccuracyError):
        opening = f"There are no principal eigenvalues. The start is {named(start)}: see [initial]."
        return textwrap.fill(f"{opening} {attractor}", 100)
    point = named(printed_point(attractor.point, attractor.field))
    kind = f"the stable equilibrium {point}"
    if attractor.sections is not None:
        kind = f"the limit cycle through {point}, with period {attractor.sections.period:.7g}"
    lines = [f"Principal eigenvalues of {kind}", ""]
    lines += [f"  {eigenvalue_text(value)}" for value in attractor.eigenvalues]
    return "\n".join([*lines, "", "In Python, koopjax.eigenfunctions gives their eigenfunctions."])
