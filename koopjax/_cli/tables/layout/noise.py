"""Where the standard deviation of each measurement comes from: a number, a column or a formula."""

from collections.abc import Mapping

from koopjax._cli.messages import Mistake, listing, quoted, suggestion
from koopjax._cli.models.formulas import Formula, parse
from koopjax._cli.models.model import TIME, Model
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.table import name_of

Source = int | float | Formula
"""An `int` is the index of a column."""


def sigma_entries(columns: ColumnPool, model: Model) -> dict[str, Source]:
    """What each text under `[sigma]` is: a column if there is one so headed, or else a formula."""
    found: dict[str, Source] = {}
    for text in dict.fromkeys(each for each in model.sigma.values() if isinstance(each, str)):
        if text.startswith("#") or (columns.has(text) and text not in model.sigma):
            found[text] = columns.take(text, "[sigma]")
            continue
        try:
            found[text] = formula = parse(text, dict.fromkeys([*model.names, *TIME]))
        except Mistake as error:
            raise Mistake(
                f"{columns.table.path} has no column {quoted(text)} for [sigma]. "
                f"{suggestion(text, list(filter(None, columns.table.headings)))} Nor is it a "
                f"formula: {error}"
            ) from None
        if inputs := sorted(model.needs([formula]).intersection(model.inputs)):
            raise Mistake(
                f"{model.path}: [sigma] cannot use the input {listing(inputs)}. Use parameters, "
                "states, observations or the time."
            )
    return found


def sigma_sources(
    model: Model, measured: Mapping[str, Channel], entries: Mapping[str, Source]
) -> dict[str, Source]:
    """The noise of each channel. `[sigma]` comes before a long table's own column."""
    sources: dict[str, Source] = {}
    for key, channel in measured.items():
        if (given := model.sigma.get(name_of(key), channel.sigma)) is not None:
            sources[key] = entries[given] if isinstance(given, str) else given
    lacking = dict.fromkeys(name_of(key) for key in measured if key not in sources)
    if (model.sigma or sources) and lacking:
        raise Mistake(
            f"{model.path}: [sigma] lacks {listing(lacking)}. Give everything that is measured a "
            "standard deviation, or nothing."
        )
    return sources


def noise_formulas(model: Model, sources: Mapping[str, Source]) -> dict[str, float | Formula]:
    """The noise of each name, if any of them is a formula."""
    if not any(isinstance(each, Formula) for each in sources.values()):
        return {}
    if tabled := [name_of(key) for key, each in sources.items() if isinstance(each, int)]:
        raise Mistake(
            f"{model.path}: the noise of {listing(tabled)} is in a column, which cannot be mixed "
            "with formulas. Under [sigma], give it a number or a formula too."
        )
    return {name_of(key): each for key, each in sources.items()}
