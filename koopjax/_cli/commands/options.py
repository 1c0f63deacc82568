"""The options that several commands share, and the functions that parse their values."""

import argparse
import dataclasses
import math
import re
import sys
from typing import Any

from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.cells.dates import ORDERS
from koopjax._cli.tables.table import Reading, replicate
from koopjax._cli.units import CLOCK_FORMS, SECONDS, UNITS, unit_named


def finite(text: str) -> float:
    """Parse a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a number such as 2.5, but got {text!r}")
    return value


def positive(text: str) -> float:
    """Parse a finite number above 0."""
    if (value := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"expected a number above 0, but got {text!r}")
    return value


def count(text: str) -> int:
    """Parse a whole number from 1 up, which may be written as `1e6`."""
    if not (value := finite(text)).is_integer() or value < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, but got {text!r}")
    return int(value)


def seed(text: str) -> int:
    """Parse a whole number from 0 up."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 up, but got {text!r}")
    return int(text)


def _unit(text: str) -> str:
    """Return the standard name of a unit, or else the text itself for argparse to check."""
    return unit_named(text) or text


def _pairing(text: str) -> tuple[str, str]:
    """Parse `NAME=HEADING` into its two parts."""
    name, _, heading = (part.strip() for part in text.partition("="))
    if not name or not heading:
        raise argparse.ArgumentTypeError(f"expected NAME=HEADING, but got {text!r}")
    return name, heading


def limit(text: str) -> tuple[str, float]:
    """Parse `NAME=VALUE` or `VALUE` into a name, which may be empty, and a number."""
    name, _, value = text.rpartition("=")
    return name.strip(), finite(value)


def _rows(text: str) -> list[range]:
    """Parse line numbers such as `1-4,9-` into ranges. An end that is left out is open."""
    line_ranges = []
    for part in text.split(","):
        # Groups 1 and 3 are the first and the last line, and group 2 is the sign between them.
        ends = re.fullmatch(r"\s*(\d+)?\s*(?:([-:])\s*(\d+)?)?\s*", part)
        if ends and (ends[1] or ends[3]):
            last = int(ends[3] or (sys.maxsize - 1 if ends[2] else ends[1]))
            line_ranges.append(range(int(ends[1] or 1), last + 1))
        if not ends or not (ends[1] or ends[3]) or not line_ranges[-1]:
            raise argparse.ArgumentTypeError(f"expected lines such as 5-20 or 1-4,9-, not {text!r}")
    return line_ranges


def add_model(parser: argparse.ArgumentParser, example: str, figure: str) -> None:
    """Add the model file and `--plot` to a command, and its `example` to its `--help`.

    `figure` says in a few words what `--plot` draws.
    """
    parser.add_argument("model", metavar="MODEL.toml", help="the equations and their parameters")
    parser.add_argument("--plot", metavar="FILE", help=f"draw {figure} (.png, .pdf or .svg)")
    parser.epilog = example


def add_reading(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options that settle what a table leaves open, and return their group.

    Each is a field of `Reading`.
    """
    group = parser.add_argument_group("reading a table (needed only when a message asks)")
    add = group.add_argument
    group.description = "A column may be given by its position too, as 3 or '#3'."
    repeated: dict[str, Any] = {"metavar": "HEADING", "action": "append", "default": []}
    add("--time", **repeated, help="the column of the time; twice for a day and a time within it")
    add("--time-unit", type=_unit, choices=UNITS, help="the unit of time in the equations")
    add(
        "--table-unit",
        metavar="UNIT",
        type=_unit,
        choices=(*SECONDS, *CLOCK_FORMS),
        help="that of the table's times: s, min, h, day and so on, or hhmm, h:mm or mm:ss",
    )
    add("--origin", choices=("zero", "first"), help="count time from 0, or from a run's first row")
    add("--date-order", choices=ORDERS, help="the order of day, month and year in a date")
    add("--time-zone", metavar="NAME", help="that of dates which state none: Europe/Berlin")
    add(
        "--column",
        metavar="NAME=HEADING",
        type=_pairing,
        action="append",
        default=[],
        help="the column or quantity for a name in the model; repeat a name for replicates",
    )
    add("--ignore", **repeated, help="a column to leave unused; may be repeated")
    add("--rows", metavar="LINES", type=_rows, default=[], help="the lines to read: 5-20 or 1-4,9-")
    add("--quantity", metavar="HEADING", help="the column of a long table that names quantities")
    add("--value", metavar="HEADING", help="the column of a long table that holds their values")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or by number from 1")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--keep-codes", action="store_true", help="take 9999 and the like for values, not gaps")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252 or shift_jis")
    return group


def reading(args: argparse.Namespace, model: ModelSpec) -> Reading:
    """Return how to read a table, as the options say or, failing them, the model file."""
    settings = {
        field.name: getattr(args, field.name)
        for field in dataclasses.fields(Reading)
        if field.name in args
    }
    settings["column"] = {}
    for name, heading in dict.fromkeys(args.column):
        settings["column"][replicate(name, settings["column"])] = heading
    for option in settings.keys() & {"time", "run", "ignore"}:
        settings[option] = list(dict.fromkeys(settings[option]))
    settings["limit"] = dict(settings.get("limit", ()))
    settings["anchored"] = model.is_anchored or args.start is not None
    settings["decimal"] = {"point": ".", "comma": ","}.get(args.decimal)
    settings["time_unit"] = args.time_unit or model.unit
    return Reading(**settings)
