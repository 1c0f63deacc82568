"""The columns of a table, as they are handed out: by an option, by a name, or as the only one."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

from koopjax._cli.messages import Mistake, fold, listing, nearest, quoted, suggestion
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
from koopjax._cli.tables.table import Table, name_of

_OFFERED = 4  # The most columns that a message offers to choose from.


class ColumnPool:
    """The columns of a table, each of which can be taken for one role."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.free = list(range(len(table.headings)))
        self.roles: dict[int, str] = {}

    def use(self, column: int, role: str | None = None) -> int:
        """Take a column. A `role` is given here only if no channel will tell it later."""
        self.free = [i for i in self.free if i != column]
        if role:
            self.roles[column] = role
        return column

    def one(self, candidates: Sequence[int], what: str, option: str, first: str = "") -> int:
        """Take the only candidate. Several are a question, whose likeliest answer comes `first`."""
        if len(candidates) > 1:
            names = listing(map(self.table.name, candidates), "or")
            choices = self.table.options(option, candidates[:_OFFERED], " or ")
            raise Mistake(
                f"{self.table.path}: {what} could be column {names}. {first}Choose with {choices}."
            )
        return self.use(candidates[0])

    def rewrite(self, column: int, cells: Sequence[str]) -> None:
        columns = [cells if i == column else each for i, each in enumerate(self.table.columns)]
        self.table = dataclasses.replace(self.table, columns=columns)

    def ignore(self, headings: Sequence[str]) -> None:
        for heading in headings:
            self.take(heading, "--ignore")

    def take(self, heading: str, source: str) -> int:
        """The column that the user named in `source`, an option or a section, or its position."""
        named = source.split()[0]
        if not self.has(heading) and (at := position(heading)) is not None:
            if at not in self.free:
                raise Mistake(
                    f"{self.table.path}: column {at + 1}, for {named}, is used for something "
                    f"else or is not there. The table has {len(self.table.headings)} columns."
                )
            return self.use(at)
        found = self._match({heading: heading}, range(4), source=source)
        if heading not in found:
            headings = self.table.headings
            hint = suggestion(heading, [headings[i] for i in self.free if headings[i]])
            if self.has(heading):
                hint = "The one of that name is used for something else."
            raise Mistake(f"{self.table.path} has no column {quoted(heading)} for {named}. {hint}")
        return found[heading]

    def has(self, heading: str) -> bool:
        return any(distance(each, heading) is not None for each in self.table.headings)

    def match(
        self, names: Sequence[str], renamed: Mapping[str, str], keep_time: bool = False
    ) -> dict[str, int]:
        """The columns of those names that have one, the closest spelling first.

        With `keep_time`, a column `t` that is the only one for time is not given to a state `T`.
        """
        found = {
            name: self.take(renamed[name], f"--column {name_of(name)}=")
            for name in names
            if name in renamed
        }
        found |= self._match({name: name for name in names if name not in found}, (0, 1))
        times = self.times()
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
        self,
        wanted: Mapping[str, str],
        distances: Sequence[int],
        kept: Sequence[int] = (),
        source: str = "",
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
                    raise self._rivals(name, rivals, source)
                if len(claims := [other for other, j in pairs if j == i]) > 1:
                    raise Mistake(
                        f"{table.about(i)} could be {listing(claims, 'or')}. "
                        "Spell it as the model does, or choose with "
                        f"{listing((table.options(f'--column {n}=', [i]) for n in claims), 'or')}."
                    )
                found[name] = self.use(i)
        return found

    def _rivals(self, name: str, columns: Sequence[int], source: str = "") -> Mistake:
        """Several columns have the heading `name`: the model's own, or that given in `source`."""
        table = self.table
        places = listing(f"{i + 1} ({quoted(table.headings[i])})" for i in columns)
        flag, _, prefix = (source or f"--column {name}=").partition(" ")
        each = [f"{flag} {f'{prefix}#{i + 1}'!r}" for i in columns]
        instead = f" in place of {flag} {prefix + name!r}" * bool(source)
        remedies = [f"To take one, give its position, as in {each[0]}{instead}."]
        if prefix and len({table.headings[i] for i in columns}) == 1:
            remedies.insert(0, f"If they are replicates, pass {' '.join(each)}{instead}.")
        return Mistake(
            f"{table.path}: columns {places} could each be {quoted(name)}. {' '.join(remedies)}"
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
        table = self.table
        usable = [i for i in self.free if table.is_numeric(i) and not is_spread(table.headings[i])]
        near = nearest(name, [table.headings[i] for i in usable])
        for i in self._holding(name) or [i for i in usable if table.headings[i] == near]:
            return f" If it is {table.name(i)}, pass {table.options(f'--column {name}=', [i])}."
        return ""

    def may_be_measured(self, column: int, reserved: Collection[str]) -> bool:
        """Whether a column has numbers, and is headed like neither a run nor a `reserved` name."""
        heading = self.table.headings[column]
        taken = is_run(heading) or any(distance(heading, name) is not None for name in reserved)
        return not taken and self.table.is_numeric(column)

    def times(self) -> list[int]:
        """The unused columns that are headed like a time."""
        return [i for i in self.free if is_time(self.table.headings[i])]
