"""The options that several commands share, and the types of their values."""

import argparse
import math
from collections.abc import Sequence

from koopjax._cli.messages import Mistake, quoted, suggestion
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.table import read_table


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
    """The options that settle what a table leaves open."""
    group = parser.add_argument_group("reading a table (needed only when a message asks)")
    group.add_argument("--time", metavar="HEADING", help="the column that holds the time")
    group.add_argument(
        "--column",
        metavar="NAME=HEADING",
        type=_pairing,
        action="append",
        default=[],
        help="the column for a name in the model; may be repeated",
    )
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-8, cp1252 or shift_jis")
    return group


def renamed(args: argparse.Namespace, names: Sequence[str]) -> dict[str, str]:
    """The headings that `--column` gives to some of `names`."""
    for name, _ in args.column:
        if name not in names:
            raise Mistake(f"--column: {quoted(name)} takes no column. {suggestion(name, names)}")
    return dict(args.column)


def open_table(args: argparse.Namespace, path: str, names: Sequence[str]) -> Columns:
    """The columns of the table that has these names, read as the options say."""
    headings = [dict(args.column).get(name, name) for name in names]
    decimal = {"point": ".", "comma": ","}.get(args.decimal)
    return Columns(read_table(path, headings, args.encoding, decimal))
