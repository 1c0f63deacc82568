"""The columns of PEtab's tables and the keys of its index: which are read, and which are harmless.

The format lets a table have further columns, and gives them no meaning. So a column that we do not
know is refused if its writer evidently meant it to act, and is otherwise named in a warning.
"""

import difflib
import re
import warnings
from collections.abc import Mapping

_SUPPORTED = {
    "index": "format_version parameter_file problems extensions",
    "problem": "sbml_files condition_files observable_files measurement_files mapping_files",
    "parameters": "parameterId parameterScale lowerBound upperBound nominalValue estimate "
    "objectivePriorType objectivePriorParameters",
    "observables": "observableId observableFormula observableTransformation noiseFormula "
    "noiseDistribution",
    "measurements": "observableId preequilibrationConditionId simulationConditionId measurement "
    "time observableParameters noiseParameters",
}
"""For each kind of table, the columns that the reader acts on."""

# These belong to the format, but serve only plots and the choice of first guesses.
_HARMLESS = "visualization_files initializationPriorType initializationPriorParameters".split()

# A heading that ends in one of these words describes its row, as `parameterName` or `datasetId` do.
_DESCRIPTIVE_WORDS = (
    "id name label title description annotation note comment remark unit source reference citation "
    "doi url figure author licence license date operator replicate"
).split()

_YES, _NO = ("1", "1.0", "true", "yes"), ("0", "0.0", "false", "no", "none")
# These headings have an effect in another table, or in another version or dialect of the format.
# Each is written in lower case, and maps to the values that ask for no effect, and so are allowed.
_UNSUPPORTED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys("priortype priordistribution priorparameters".split(), ()),
    **dict.fromkeys("observableplaceholders noiseplaceholders".split(), ()),
    **dict.fromkeys("observableformula noiseformula censoringbounds".split(), ()),
    **dict.fromkeys("weight weights use usedata include".split(), _YES),
    **dict.fromkeys("exclude ignore censored censoring".split(), _NO),
    "observabletransformation": ("lin",),
    "noisedistribution": ("normal",),
    "measurementtype": ("relative", "quantitative"),
}
# A heading this similar to a supported one, by difflib's ratio, is taken for a misspelling of it.
# The ratio allows about one wrong letter in seven.
_MISSPELLING_SIMILARITY = 0.85


def check(kind: str, rows: Mapping[str, Mapping[str, str]]) -> None:
    """Refuse, or warn of, each column that holds something but would be ignored.

    Args:
        kind: The kind of table or section of the index, which is a key of `_SUPPORTED`.
        rows: The cells of each row by heading. The rows are keyed by their place, for messages.
    """
    supported = _SUPPORTED[kind].split()
    filled = dict.fromkeys(heading for cells in rows.values() for heading in cells)
    # Only a supported column that the table lacks can be what a misspelt heading means.
    absent = {_normalised(heading): heading for heading in supported if heading not in filled}
    for heading in (
        column for column in filled if column not in supported and column not in _HARMLESS
    ):
        neutral_values = _UNSUPPORTED.get(_normalised(heading))
        active_cells = {
            place: cells[heading]
            for place, cells in rows.items()
            if heading in cells and cells[heading].lower() not in (neutral_values or ())
        }
        if not active_cells:
            continue
        place, value = next(iter(active_cells.items()))
        if meant := difflib.get_close_matches(
            _normalised(heading), absent, 1, _MISSPELLING_SIMILARITY
        ):
            raise ValueError(f"{place}: {heading} is not read. Did you mean {absent[meant[0]]}?")
        if neutral_values is not None or heading.endswith(("_file", "_files")):
            raise NotImplementedError(
                f"{place}: {heading} is not supported here, so {value!r} would have no effect. "
                "Say it in the terms of version 1 of PEtab, or remove it."
            )
        if not _is_description(heading):
            warnings.warn(
                f"{place}: {heading or 'a column with no heading'} is no part of PEtab, and has no "
                "effect. If it is only a remark, end its name in 'Note'.",
                stacklevel=2,
            )


def _normalised(heading: str) -> str:
    """Return a heading in lower case, with only its letters and digits."""
    return re.sub(r"[^a-z0-9]", "", heading.lower())


def _is_description(heading: str) -> bool:
    """Return whether the last word of a heading, such as `datasetId`, marks it as a description."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)
    return bool(words) and words[-1].lower().removesuffix("s") in _DESCRIPTIVE_WORDS
