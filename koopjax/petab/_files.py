"""The files of a problem: its YAML index, and the tables that it lists."""

import contextlib
import csv
import dataclasses
import importlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from koopjax.petab import _columns
from koopjax.petab._formulas import Formula, name, number


@dataclasses.dataclass(frozen=True)
class Row:
    """A line of a table. An empty cell, or one that says NaN, is left out of `cells`."""

    cells: dict[str, str]
    place: str  # For messages.

    def text(self, column: str, default: str | None = None) -> str:
        if (text := self.cells.get(column, default)) is None:
            raise ValueError(f"{self.place}: {column} is missing. Fill it in.")
        return text

    def number(self, column: str, default: str | None = None) -> float:
        text = self.text(column, default)
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{self.place}: {column} must be a number, not {text!r}.") from None

    def one_of(self, column: str, *known: str) -> str:
        """The first of those `known` is the default."""
        if (text := self.text(column, known[0])) not in known:
            raise NotImplementedError(
                f"{self.place}: the {column} {text!r} is not supported. Use one of {list(known)}."
            )
        return text


@dataclasses.dataclass(frozen=True)
class Files:
    model: Path
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]


def optional_library(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading a PEtab problem needs {module}: pip install 'koopjax[petab]'."
        ) from error


@contextlib.contextmanager
def reading(place: str) -> Iterator[None]:
    """Say where a formula that is refused came from."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        raise type(error)(f"{place}: {str(error).rstrip('.')}.") from None
    except RecursionError:
        raise ValueError(f"{place}: a formula is nested too deeply. Split it up.") from None


def number_or_name(text: str) -> Formula:
    try:
        value = float(text)
    except ValueError:
        return name(text.strip())
    return name(text.strip()) if math.isnan(value) else number(value)


def read(path: Path) -> Files:
    """The index at `path`, and all its tables."""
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
    model, *others = _listed(path, problems[0], "sbml_files")
    if others:
        raise NotImplementedError(f"{path}: several models in one problem are not supported.")

    def rows(section: dict[str, Any], key: str) -> list[Row]:
        return [row for file in _listed(path, section, key) for row in _table(file)]

    files = Files(
        model,
        _by_id(rows(index, "parameter_file"), "parameterId"),
        _by_id(rows(problems[0], "condition_files"), "conditionId"),
        _by_id(rows(problems[0], "observable_files"), "observableId"),
        rows(problems[0], "measurement_files"),
    )
    for kind, section in {"index": index, "problem": problems[0]}.items():
        entries = {str(key): str(value) for key, value in section.items() if value}
        _columns.check(kind, {path.name: entries})
    _check_columns(files)
    return files


def _check_columns(files: Files) -> None:
    _columns.check("parameters", {row.place: row.cells for row in files.parameters.values()})
    _columns.check("observables", {row.place: row.cells for row in files.observables.values()})

    def own_cells(row: Row) -> dict[str, str]:
        """Early versions of the format repeated an observable's settings beside each value."""
        observable = files.observables.get(row.text("observableId"), Row({}, ""))
        repeated = observable.cells.items() - {("observableId", row.text("observableId"))}
        return {key: cell for key, cell in row.cells.items() if (key, cell) not in repeated}

    _columns.check("measurements", {row.place: own_cells(row) for row in files.measurements})


def _listed(index: Path, section: dict[str, Any], key: str) -> list[Path]:
    if not (given := section.get(key)):
        raise ValueError(f"{index} has no {key}. List them.")
    names = [str(each) for each in (given if isinstance(given, list) else [given])]
    for each in names:
        if "://" in each or each.startswith(("//", "\\\\")):
            raise ValueError(
                f"{index}: {each} is an address, and nothing is fetched. Download the file, and "
                "give its path."
            )
        if not (index.parent / each).is_file():
            raise FileNotFoundError(f"{index} lists {each}, but there is no such file.")
    return [index.parent / each for each in names]


def _table(path: Path) -> Iterator[Row]:
    # Only descriptions have letters beyond ASCII, so their encoding does not matter.
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        lines = csv.reader(file, delimiter="\t")
        header = [cell.strip() for cell in next(lines, [])]
        if twice := [column for column in header if column and header.count(column) > 1]:
            raise ValueError(f"{path.name} has the column {twice[0]} twice. Remove one.")
        for line in lines:
            place, cells = f"{path.name}, line {lines.line_num}", [cell.strip() for cell in line]
            if any(cells[len(header) :]):
                raise ValueError(f"{place} has more cells than the header. Look for a stray tab.")
            if any(cells):
                pairs = zip(header, cells, strict=False)
                yield Row({key: cell for key, cell in pairs if cell.lower() not in _EMPTY}, place)


_EMPTY = ("", "nan")


def _by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if found.setdefault(key := row.text(column), row).cells != row.cells:
            raise ValueError(f"{row.place}: {key} is also at {found[key].place}. Remove one.")
    return found
