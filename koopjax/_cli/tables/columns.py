"""Giving the columns of a table their roles: states, inputs, time and runs."""

from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, nearest, note, quoted, suggestion
from koopjax._cli.tables.headings import (
    clock_word,
    distance,
    is_mean,
    is_run,
    is_spread,
    is_time,
    position,
    unit_of,
)
from koopjax._cli.tables.table import Table

_COUNTERS = {"", "#", "id", "index", "idx", "row", "no", "no.", "nr", "n", "unnamed:_0"}


class Columns:
    """The columns of a table, each of which can be taken for one role."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.free = list(range(len(table.headings)))
        self.roles: dict[int, str] = {}

    def use(self, column: int, role: str) -> int:
        """Take a column, and remember what for."""
        self.free = [i for i in self.free if i != column]
        self.roles[column] = role
        return column

    def ignore(self, headings: Sequence[str]) -> None:
        for heading in headings:
            self.take(heading, "--ignore")

    def take(self, heading: str, source: str) -> int:
        """The column that the user named in `source`, an option or a section, or its position."""
        if not self.has(heading) and (at := position(heading)) is not None:
            if at not in self.free:
                raise Mistake(
                    f"{self.table.path}: column {at + 1}, for {source}, is used for something "
                    f"else or is not there. The table has {len(self.table.headings)} columns."
                )
            self.free.remove(at)
            return at
        found = self._match({heading: heading}, range(4))
        if heading not in found:
            headings = self.table.headings
            hint = suggestion(heading, [headings[i] for i in self.free if headings[i]])
            if self.has(heading):
                hint = "The one of that name is used for something else."
            raise Mistake(f"{self.table.path} has no column {quoted(heading)} for {source}. {hint}")
        return found[heading]

    def has(self, heading: str) -> bool:
        return any(distance(each, heading) is not None for each in self.table.headings)

    def match(
        self, names: Sequence[str], renamed: Mapping[str, str], keep_time: bool = False
    ) -> dict[str, int]:
        """The columns of those names that have one, the closest spelling first.

        With `keep_time`, a column `t` that is the only one for time is not given to a state `T`.
        """
        found = {name: self.take(renamed[name], "--column") for name in names if name in renamed}
        found |= self._match({name: name for name in names if name not in found}, (0, 1))
        times = self._times()
        kept = times if keep_time and len(times) == 1 else []
        found |= self._match({name: name for name in names if name not in found}, (2, 3), kept)
        for name in (name for name in names if name not in renamed):
            means = [i for i in self.free if is_mean(self.table.headings[i], name)]
            if name not in found and len(means) == 1:
                found[name] = self.use(means[0], name)
            elif name in found and unit_of(self.table.headings[found[name]]):
                # What is in its brackets may be no unit, but a statistic that follows the mean.
                means += [i for i in self._holding(name) if i == found[name] - 1]
                if means:
                    raise self._rivals(name, sorted({found[name], *means}))
        return {name: found[name] for name in names if name in found}

    def _match(
        self, wanted: Mapping[str, str], distances: Sequence[int], kept: Sequence[int] = ()
    ) -> dict[str, int]:
        table, found = self.table, {}
        for far in distances:
            pairs = [
                (name, i)
                for name, heading in wanted.items()
                for i in self.free
                if name not in found and i not in kept
                if distance(table.headings[i], heading) == far
            ]
            for name, i in pairs:
                if len(rivals := [j for other, j in pairs if other == name]) > 1:
                    raise self._rivals(name, rivals)
                if len(claims := [other for other, j in pairs if j == i]) > 1:
                    raise Mistake(
                        f"{table.path}: column {table.name(i)} could be {listing(claims, 'or')}. "
                        "Spell it as the model does, or choose with --column NAME=HEADING."
                    )
                found[name] = i
                self.free.remove(i)
        return found

    def _rivals(self, name: str, columns: Sequence[int]) -> Mistake:
        places = (f"{i + 1} ({quoted(self.table.headings[i])})" for i in columns)
        return Mistake(
            f"{self.table.path}: columns {listing(places)} could each be {quoted(name)}. Choose "
            f"one by its position, as in --column {quoted(f'{name}=#{columns[0] + 1}')}. For "
            "replicates, give that option once for each."
        )

    def _holding(self, name: str) -> list[int]:
        """The unused columns of numbers that are headed like `x_obs`."""
        return [
            i
            for i in self.free
            if fold(name) in fold(heading := self.table.headings[i]).split("_")
            if not is_spread(heading) and not clock_word(heading, name) and self.table.is_numeric(i)
        ]

    def absent(self, name: str) -> str:
        """A sentence about a name without a column, and the unused column most like it."""
        headings = [h for i in self.free if not is_spread(h := self.table.headings[i])]
        holding = [self.table.headings[i] for i in self._holding(name)]
        near = next(iter(holding), None) or nearest(name, headings)
        return (
            f" If it is {quoted(near)}, pass --column {quoted(f'{name}={near}')}." if near else ""
        )

    def _times(self) -> list[int]:
        return [i for i in self.free if is_time(self.table.headings[i])]

    def time(self) -> int:
        """The one column that is named like time, or else the only numbers left, if they rise."""
        table, named = self.table, self._times()
        numeric = [i for i in named if table.is_numeric(i)]
        if len(numeric) == 1 and fold(table.headings[numeric[0]]).startswith("t"):
            named = numeric
        if len(named) > 1:
            raise Mistake(
                f"{table.path}: the time could be column {listing(map(table.name, named), 'or')}. "
                "Choose one with --time HEADING, or give that twice to add up a day and its time."
            )
        if not named and len(stamped := [i for i in self.free if table.is_stamped(i)]) == 1:
            named = stamped
        if not named:
            named = [i for i in self.free if fold(table.headings[i]) not in _COUNTERS]
            named = [i for i in named if table.is_numeric(i)]
            if len(named) != 1 or not _mostly_rises(table.numbers(named)[named[0]]):
                unused = listing(table.name(i) for i in self.free)
                raise Mistake(
                    f"{table.path}: cannot tell which column is the time. "
                    + (
                        f"Name it with --time HEADING, twice for a date and a clock time. The "
                        f"unused ones are {unused}."
                        if unused
                        else "Add one, headed 'time'."
                    )
                )
            note(f"{table.path}: column {table.name(named[0])} is taken for the time.")
        self.free.remove(named[0])
        return named[0]

    def run(self) -> int | None:
        """The column that is named like a run, unless it merely numbers the rows."""
        table = self.table
        named = [i for i in self.free if is_run(table.headings[i]) and self.repeats(i)]
        if len(named) > 1:
            raise Mistake(
                f"{table.path}: the runs could be told by {listing(map(table.name, named), 'or')}. "
                "Choose with --run HEADING, once for each column that counts."
            )
        if named:
            self.free.remove(named[0])
        return next(iter(named), None)

    def repeats(self, column: int) -> bool:
        cells = self.table.columns[column]
        return any(cells) and len(set(cells)) < len(cells)


def _mostly_rises(values: np.ndarray) -> bool:
    """Whether the values go up, but for the odd return to the start of another run."""
    return bool(((np.diff(values) > 0) | (values[1:] == values[0])).all() and np.ptp(values) > 0)
