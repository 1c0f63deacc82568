"""List the eigenvalues of the Koopman operator, with their residuals."""

import argparse

import numpy as np

from koopjax import Basis, assemble, plot, spectrum
from koopjax._cli.commands import figures, options, output
from koopjax._cli.messages import Mistake, aligned, listing, note
from koopjax._cli.models.field import Field
from koopjax._cli.models.model_file import read_model
from koopjax._polynomials.indices import highest_order
from koopjax._progress import progress

_ORDER, _FUNCTIONS = 5, 250  # The default order, which is lowered to stay within this many.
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, _EXAMPLE, "the eigenvalues, coloured by residual")
    add = parser.add_argument
    add(
        "--order",
        metavar="N",
        type=options.count,
        help=f"the degree of the polynomials (default: {_ORDER}, or less for many states)",
    )
    add("--best", metavar="N", type=options.count, help="list only the N smallest residuals")
    add("--json", action="store_true", help="print JSON in place of the table")


def run(args: argparse.Namespace) -> int:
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
    order = args.order or max(1, min(_ORDER, highest_order(len(box), _FUNCTIONS)))
    with figures.drawn(args.plot, [args.model]) as figure:
        with progress("koopjax: spectrum", 3) as bar:
            basis = Basis(lower, upper, order)
            operator = assemble(Field(model), basis, model.params)
            bar.update()
            found = spectrum(operator)
            eigenvalues = np.asarray(found.eigenvalues)
            bar.update()
            residuals = np.asarray(found.residuals)
        if figure is not None:
            plot.spectrum(found, ax=figure.add_subplot(), names=model.states)
    listed = np.sort(np.argsort(residuals, kind="stable")[: args.best])
    entries = [(i, eigenvalues[i].real, eigenvalues[i].imag, residuals[i]) for i in listed]
    keys = ("index", "real", "imag", "residual")
    if args.json:
        rows = [dict(zip(keys, entry, strict=True)) for entry in entries]
        output.print_json({"order": order, "box": box, "eigenvalues": rows})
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
    print("\nA residual that is not small beside the eigenvalues marks an artefact of truncation.")
    return 0
