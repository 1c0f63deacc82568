"""What the commands write: files that appear whole or not at all, CSV text, and JSON."""

import contextlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from koopjax._cli.messages import Mistake
from koopjax._files import atomic_write

# A spreadsheet may run a cell that starts with one of these signs, or with its full-width form.
_SPREADSHEET_FORMULA = re.compile(r"\s*[-+=@\uff0b\uff0d\uff1d\uff20]|[\t\r\n]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NOT_CSV = (".xlsx", ".xls", ".ods", ".npy", ".npz", ".mat", ".json", ".parquet", ".h5", ".gz")


def suffix(path: str) -> str:
    """Return the extension of a file's name in lower case, with its dot."""
    return os.path.splitext(path)[1].lower()


@contextlib.contextmanager
def created(path: str | None, others: Iterable[str | None]) -> Iterator[BinaryIO | None]:
    """Open a file that appears only if the block succeeds, or yield None if there is no `path`.

    Enter this before the work, to fail early. The path must not be one of `others`, which are the
    command's other files.
    """
    if path is None:
        yield None
        return
    for other in filter(None, others):
        if os.path.realpath(path) == os.path.realpath(other):
            raise Mistake(f"{path} is named twice, and would be overwritten. Choose another name.")
    with atomic_write(path) as file:
        yield file


def require_csv(path: str | None, choices: str) -> None:
    """Refuse to write CSV under a name that promises another format, and offer the `choices`."""
    if path is not None and suffix(path) in _NOT_CSV:
        raise Mistake(f"--out cannot write {suffix(path)} files. End the name with {choices}.")


def text_cell(text: str) -> str:
    """Return a user's text as a CSV cell that a spreadsheet will not take for a formula."""
    if _SPREADSHEET_FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if re.search(r'[",;\t\r\n]|^[#%/]', text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def csv_header(headings: Sequence[str]) -> bytes:
    """Return the line of headings of a CSV file."""
    return (",".join(map(text_cell, headings)) + "\n").encode()


def csv_rows(labels: Sequence[str], numbers: np.ndarray) -> bytes:
    """Return a CSV line for each row of `numbers`, which starts with the same `labels` every time.

    Numbers keep every digit, and NaN is left empty.
    """
    start = "".join(text_cell(label) + "," for label in labels)
    lines = (",".join(map(repr, row)).replace("nan", "") for row in numbers.tolist())
    return "".join(f"{start}{line}\n" for line in lines).encode()


def print_json(value: Any) -> None:
    """Print strict JSON, which has `null` for a number that is not finite."""
    print(json.dumps(_as_json_value(value), indent=2, allow_nan=False))


def _as_json_value(value: Any) -> Any:
    """Return `value` with its arrays as lists, and None for each number that is not finite."""
    if isinstance(value, dict):
        return {key: _as_json_value(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
