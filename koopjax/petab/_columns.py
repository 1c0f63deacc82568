"""The columns of PEtab's tables and the keys of its index: which are read, and which are harmless.

The format lets a table have further columns, and gives them no meaning. So a column that we do not
know is refused if its writer evidently meant it to act, and is otherwise named in a warning.
"""

import difflib
import re
import warnings
from collections.abc import Mapping

READ = {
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

# These are the format's own, but serve only plots and the choice of first guesses.
_NOT_NEEDED = "visualization_files initializationPriorType initializationPriorParameters".split()

# A heading that ends in one of these words describes its row, as `parameterName` or `datasetId` do.
_DESCRIPTIONS = (
    "id name label title description annotation note comment remark unit source reference citation "
    "doi url figure author licence license date operator replicate"
).split()

_YES, _NO = ("1", "1.0", "true", "yes"), ("0", "0.0", "false", "no", "none")
# These act in another table, or in another version or dialect of the format. Each heading, in small
# letters, has the values that ask for nothing.
_FOREIGN: dict[str, tuple[str, ...]] = {
    **dict.fromkeys("priortype priordistribution priorparameters".split(), ()),
    **dict.fromkeys("observableplaceholders noiseplaceholders".split(), ()),
    **dict.fromkeys("observableformula noiseformula censoringbounds".split(), ()),
    **dict.fromkeys("weight weights use usedata include".split(), _YES),
    **dict.fromkeys("exclude ignore censored censoring".split(), _NO),
    "observabletransformation": ("lin",),
    "noisedistribution": ("normal",),
    "measurementtype": ("relative", "quantitative"),
}
_ALIKE = 0.85  # The similarity from which a heading is taken for a misspelling of one of ours.


def check(kind: str, rows: Mapping[str, Mapping[str, str]]) -> None:
    """Refuse or name each column that would be passed over. The `rows` are keyed by place."""
    read = READ[kind].split()
    filled = dict.fromkeys(heading for cells in rows.values() for heading in cells)
    absent = {_plain(heading): heading for heading in read if heading not in filled}
    for heading in (each for each in filled if each not in read and each not in _NOT_NEEDED):
        neutral = _FOREIGN.get(_plain(heading))
        asking = {
            place: cells[heading]
            for place, cells in rows.items()
            if heading in cells and cells[heading].lower() not in (neutral or ())
        }
        if not asking:
            continue
        place, value = next(iter(asking.items()))
        if meant := difflib.get_close_matches(_plain(heading), absent, 1, _ALIKE):
            raise ValueError(f"{place}: {heading} is not read. Did you mean {absent[meant[0]]}?")
        if neutral is not None or heading.endswith(("_file", "_files")):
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


def _plain(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())


def _is_description(heading: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)
    return bool(words) and words[-1].lower().removesuffix("s") in _DESCRIPTIONS
