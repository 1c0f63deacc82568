"""Reading the files of a problem: its YAML index, and the tab-separated tables that it lists."""

import contextlib
import csv
import dataclasses
import importlib
import math
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from koopjax.petab import _columns
from koopjax.petab._formulas import FormulaTree, name, number

_EMPTY_CELLS = ("", "nan")


@dataclasses.dataclass(frozen=True)
class PetabRow:
    """A line of a table. An empty cell, or one that says NaN, is left out of `cells`."""

    cells: dict[str, str]
    # The file and the line are kept for messages.
    place: str

    def text(self, column: str, default: str | None = None) -> str:
        """Return the cell in a column. An empty one is refused, unless there is a `default`."""
        if (text := self.cells.get(column, default)) is None:
            raise ValueError(f"{self.place}: {column} is missing. Fill it in.")
        return text

    def number(self, column: str, default: str | None = None) -> float:
        """Return the cell in a column as a number. The `default` is the text for an empty cell."""
        text = self.text(column, default)
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{self.place}: {column} must be a number, not {text!r}.") from None

    def one_of(self, column: str, *known: str) -> str:
        """Return a cell that must be one of the `known` words. The first is the default."""
        if (text := self.text(column, known[0])) not in known:
            raise NotImplementedError(
                f"{self.place}: the {column} {text!r} is not supported. Use one of {list(known)}."
            )
        return text


@dataclasses.dataclass(frozen=True)
class Files:
    """The path of a problem's model, and its tables. Rows that have an id are keyed by it."""

    model: Path
    parameters: dict[str, PetabRow]
    conditions: dict[str, PetabRow]
    observables: dict[str, PetabRow]
    measurements: list[PetabRow]


def optional_library(module: str) -> ModuleType:
    """Import a library of the `petab` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading a PEtab problem needs {module}: pip install 'koopjax[petab]'."
        ) from error


@contextlib.contextmanager
def reading(place: str) -> Iterator[None]:
    """Put `place` before the message of any refusal raised in the block, to say where it arose."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        raise type(error)(f"{place}: {str(error).rstrip('.')}.") from None
    except RecursionError:
        raise ValueError(f"{place}: a formula is nested too deeply. Split it up.") from None


def number_or_name(text: str) -> FormulaTree:
    """Return the formula for a cell that holds either a number or the name of a parameter."""
    try:
        value = float(text)
    except ValueError:
        return name(text.strip())
    return name(text.strip()) if math.isnan(value) else number(value)


def read(path: Path) -> Files:
    """Read the YAML index at `path` and all its tables, and refuse what is not supported."""
    yaml = optional_library("yaml")
    try:
        index = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not the YAML file of a PEtab problem: {error}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise ValueError(f"{path} is not the YAML file of a PEtab problem: no format_version.")
    if str(version := index["format_version"]).split(".")[0] != "1":
        raise NotImplementedError(
            f"{path}: version {version} of PEtab is not supported. Use the problem's version 1."
        )
    problems = index.get("problems")
    if not isinstance(problems, list) or not problems or not isinstance(problems[0], dict):
        raise ValueError(f"{path} lists no problems. Give one, with its model and its tables.")
    for feature, used in {
        "extensions": index.get("extensions"),
        "mapping files": problems[0].get("mapping_files"),
        "several problems in one file": problems[1:],
    }.items():
        if used:
            raise NotImplementedError(f"{path}: {feature} are not supported.")
    model, *others = _listed_paths(path, problems[0], "sbml_files")
    if others:
        raise NotImplementedError(f"{path}: several models in one problem are not supported.")

    def rows(section: dict[str, Any], key: str) -> list[PetabRow]:
        """Return the rows of all the tables that a `section` of the index lists under `key`."""
        return [row for file in _listed_paths(path, section, key) for row in _read_table(file)]

    files = Files(
        model,
        _rows_by_id(rows(index, "parameter_file"), "parameterId"),
        _rows_by_id(rows(problems[0], "condition_files"), "conditionId"),
        _rows_by_id(rows(problems[0], "observable_files"), "observableId"),
        rows(problems[0], "measurement_files"),
    )
    for kind, section in {"index": index, "problem": problems[0]}.items():
        entries = {str(key): str(value) for key, value in section.items() if value}
        _columns.check(kind, {path.name: entries})
    _check_columns(files)
    return files


def _check_columns(files: Files) -> None:
    """Check the columns of each table but that of conditions, whose headings are model names."""
    _columns.check("parameters", {row.place: row.cells for row in files.parameters.values()})
    _columns.check("observables", {row.place: row.cells for row in files.observables.values()})

    def own_cells(row: PetabRow) -> dict[str, str]:
        """Return a measurement's cells, without those that only repeat its observable's settings.

        Early versions of the format wrote those settings beside each value.
        """
        observable = files.observables.get(row.text("observableId"), PetabRow({}, ""))
        repeated = observable.cells.items() - {("observableId", row.text("observableId"))}
        return {key: cell for key, cell in row.cells.items() if (key, cell) not in repeated}

    _columns.check("measurements", {row.place: own_cells(row) for row in files.measurements})


def _listed_paths(index: Path, section: dict[str, Any], key: str) -> list[Path]:
    """Return the paths of the local files that a `section` of the index lists under `key`."""
    if not (entry := section.get(key)):
        raise ValueError(f"{index} has no {key}. List them.")
    names = [str(filename) for filename in (entry if isinstance(entry, list) else [entry])]
    for filename in names:
        if "://" in filename or filename.startswith(("//", "\\\\")):
            raise ValueError(
                f"{index}: {filename} is an address, and nothing is fetched. Download the file, "
                "and give its path."
            )
        if not (index.parent / filename).is_file():
            raise FileNotFoundError(f"{index} lists {filename}, but there is no such file.")
    return [index.parent / filename for filename in names]


def _read_table(path: Path) -> Iterator[PetabRow]:
    """Yield the rows of a tab-separated table, and skip its blank lines."""
    # Only descriptions have letters beyond ASCII, so their encoding does not matter.
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        lines = csv.reader(file, delimiter="\t")
        header = [cell.strip() for cell in next(lines, [])]
        if repeated := [column for column in header if column and header.count(column) > 1]:
            raise ValueError(f"{path.name} has the column {repeated[0]} twice. Remove one.")
        for line in lines:
            place, cells = f"{path.name}, line {lines.line_num}", [cell.strip() for cell in line]
            if any(cells[len(header) :]):
                raise ValueError(f"{place} has more cells than the header. Look for a stray tab.")
            if any(cells):
                pairs = zip(header, cells, strict=False)
                yield PetabRow(
                    {key: cell for key, cell in pairs if cell.lower() not in _EMPTY_CELLS}, place
                )


def _rows_by_id(rows: list[PetabRow], column: str) -> dict[str, PetabRow]:
    """Key the rows by their cell in `column`. Two that share it must be alike in every cell."""
    by_id: dict[str, PetabRow] = {}
    for row in rows:
        if by_id.setdefault(key := row.text(column), row).cells != row.cells:
            raise ValueError(f"{row.place}: {key} is also at {by_id[key].place}. Remove one.")
    return by_id
