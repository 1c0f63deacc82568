"""The options that several commands share, and the types of their values."""

import argparse
import dataclasses
import math

from koopjax._cli.models.model import Model
from koopjax._cli.tables.dates import ORDERS
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import UNITS, unit_named


def finite(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a number such as 2.5, but got {text!r}")
    return value


def positive(text: str) -> float:
    if (value := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"expected a number above 0, but got {text!r}")
    return value


def count(text: str) -> int:
    if not (value := finite(text)).is_integer() or value < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, but got {text!r}")
    return int(value)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 up, but got {text!r}")
    return int(text)


def _unit(text: str) -> str:
    return unit_named(text) or text


def _pairing(text: str) -> tuple[str, str]:
    name, _, heading = (part.strip() for part in text.partition("="))
    if not name or not heading:
        raise argparse.ArgumentTypeError(f"expected NAME=HEADING, but got {text!r}")
    return name, heading


def add_model(parser: argparse.ArgumentParser, example: str, figure: str) -> None:
    """The model file and `--plot`, which every command takes, and the example for `--help`."""
    parser.add_argument("model", metavar="MODEL.toml", help="the equations and their parameters")
    parser.add_argument("--plot", metavar="FILE", help=f"draw {figure} (.png, .pdf or .svg)")
    parser.epilog = example


def add_reading(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """The options that settle what a table leaves open. Each is a field of `Reading`."""
    group = parser.add_argument_group("reading a table (needed only when a message asks)")
    add = group.add_argument
    add("--time", metavar="HEADING", help="the column that holds the time")
    add("--time-unit", type=_unit, choices=UNITS, help="the unit of time in the equations")
    add("--date-order", choices=ORDERS, help="the order of day, month and year in a date")
    add("--time-zone", metavar="NAME", help="that of dates which state none: Europe/Berlin")
    add(
        "--column",
        metavar="NAME=HEADING",
        type=_pairing,
        action="append",
        default=[],
        help="the column or quantity for a name in the model; may be repeated",
    )
    add("--quantity", metavar="HEADING", help="the column of a long table that names quantities")
    add("--value", metavar="HEADING", help="the column of a long table that holds their values")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or by number from 1")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252 or shift_jis")
    return group


def reading(args: argparse.Namespace, model: Model) -> Reading:
    """How the options, and failing them the model file, say to read a table."""
    given = {f.name: getattr(args, f.name) for f in dataclasses.fields(Reading) if f.name in args}
    given["column"] = dict(args.column)
    given["decimal"] = {"point": ".", "comma": ","}.get(args.decimal)
    given["time_unit"] = args.time_unit or model.unit
    return Reading(**given)
