"""Finding where each measurement's standard deviation comes from: a number, column or formula."""

from collections.abc import Mapping

from koopjax._cli.messages import Mistake, listing, quoted, suggestion
from koopjax._cli.models.formulas import Formula, parse
from koopjax._cli.models.model import TIME, ModelSpec
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.table import name_of

NoiseSource = int | float | Formula
"""A standard deviation: an `int` is the column that holds it, and a `float` is its value."""


def sigma_entries(columns: ColumnPool, model: ModelSpec) -> dict[str, NoiseSource]:
    """Return what each text under the model's `[sigma]` stands for, by that text.

    It stands for a column if it is a position or a heading, and that column is then taken.
    Otherwise it is a formula. The name of a quantity that `[sigma]` lists is always a formula.
    """
    entries: dict[str, NoiseSource] = {}
    for text in dict.fromkeys(entry for entry in model.sigma.values() if isinstance(entry, str)):
        if text.startswith("#") or (columns.has(text) and text not in model.sigma):
            entries[text] = columns.take(text, "[sigma]")
            continue
        try:
            entries[text] = formula = parse(text, dict.fromkeys([*model.names, *TIME]))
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
    return entries


def sigma_sources(
    model: ModelSpec, measured: Mapping[str, Channel], entries: Mapping[str, NoiseSource]
) -> dict[str, NoiseSource]:
    """Return the source of each measured channel's noise, by its key. All have one, or none has.

    The model's `[sigma]` overrides a long table's own column of standard deviations. `entries` is
    the result of `sigma_entries`.
    """
    sources: dict[str, NoiseSource] = {}
    for key, channel in measured.items():
        if (sigma := model.sigma.get(name_of(key), channel.sigma)) is not None:
            sources[key] = entries[sigma] if isinstance(sigma, str) else sigma
    lacking = dict.fromkeys(name_of(key) for key in measured if key not in sources)
    if (model.sigma or sources) and lacking:
        raise Mistake(
            f"{model.path}: [sigma] lacks {listing(lacking)}. Give everything that is measured a "
            "standard deviation, or nothing."
        )
    return sources


def noise_formulas(
    model: ModelSpec, sources: Mapping[str, NoiseSource]
) -> dict[str, float | Formula]:
    """Return each quantity's noise by name if any is a formula, and else an empty dictionary."""
    if not any(isinstance(source, Formula) for source in sources.values()):
        return {}
    if in_columns := [name_of(key) for key, source in sources.items() if isinstance(source, int)]:
        raise Mistake(
            f"{model.path}: the noise of {listing(in_columns)} is in a column, which cannot be "
            "mixed with formulas. Under [sigma], give it a number or a formula too."
        )
    return {name_of(key): source for key, source in sources.items()}
