"""Handing out a table's columns: by an option, by a name of the model, or as the only candidate."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

from koopjax._cli.messages import Mistake, fold, listing, nearest, quoted, suggestion
from koopjax._cli.tables.headings import (
    column_position,
    is_mean,
    is_run,
    is_spread,
    is_time,
    spelling_distance,
    time_word,
    unit_of,
)
from koopjax._cli.tables.table import Table, name_of

_MAX_OFFERED_COLUMNS = 4  # A message offers options for only this many columns, to stay readable.


class ColumnPool:
    """The columns of a table, each of which can be taken for one role.

    To *take* a column is to remove it from `free`, so that no later step gives it another role.

    Attributes:
        table: The table. It is replaced whenever a step rewrites cells or drops rows.
        free: The columns that have not been taken.
        roles: By column, the roles that were stated when it was taken.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.free = list(range(len(table.headings)))
        self.roles: dict[int, str] = {}

    def use(self, column: int, role: str | None = None) -> int:
        """Take a column and return it.

        A `role` is for the report. It is needed only if `roles.list_roles` cannot tell it from the
        `TableLayout`.
        """
        self.free = [i for i in self.free if i != column]
        if role:
            self.roles[column] = role
        return column

    def take_only(self, candidates: Sequence[int], what: str, option: str, advice: str = "") -> int:
        """Take and return the only candidate, or ask the user to choose if there are several.

        Args:
            candidates: At least one column, with the likeliest first.
            what: The role in words, such as "the time".
            option: The option that chooses a column, such as `--time`.
            advice: A sentence with a likelier answer than choosing one, which is given first.
        """
        if len(candidates) > 1:
            names = listing(map(self.table.name, candidates), "or")
            choices = self.table.options(option, candidates[:_MAX_OFFERED_COLUMNS], " or ")
            raise Mistake(
                f"{self.table.path}: {what} could be column {names}. {advice}Choose with {choices}."
            )
        return self.use(candidates[0])

    def rewrite(self, column: int, cells: Sequence[str]) -> None:
        """Replace `self.table` with a copy that has these cells in one column."""
        columns = [cells if i == column else old for i, old in enumerate(self.table.columns)]
        self.table = dataclasses.replace(self.table, columns=columns)

    def ignore(self, headings: Sequence[str]) -> None:
        """Take the columns that `--ignore` names, so that they get no role."""
        for heading in headings:
            self.take(heading, "--ignore")

    def take(self, heading: str, source: str) -> int:
        """Take and return the column that the user named, by its heading or by its position.

        `source` says where it was named, for messages: an option such as `--time` or `--column x=`,
        or a section of the model file.
        """
        option = source.split()[0]
        if not self.has(heading) and (at := column_position(heading)) is not None:
            if at not in self.free:
                raise Mistake(
                    f"{self.table.path}: column {at + 1}, for {option}, is used for something "
                    f"else or is not there. The table has {len(self.table.headings)} columns."
                )
            return self.use(at)
        # The four distances are all those that `spelling_distance` can give.
        column_of = self._take_closest({heading: heading}, range(4), source=source)
        if heading not in column_of:
            headings = self.table.headings
            hint = suggestion(heading, [headings[i] for i in self.free if headings[i]])
            if self.has(heading):
                hint = "The one of that name is used for something else."
            raise Mistake(f"{self.table.path} has no column {quoted(heading)} for {option}. {hint}")
        return column_of[heading]

    def has(self, heading: str) -> bool:
        """Return whether any column, free or taken, has this heading in any case or unit."""
        return any(spelling_distance(other, heading) is not None for other in self.table.headings)

    def match(
        self, names: Sequence[str], renamed: Mapping[str, str], keep_time: bool = False
    ) -> dict[str, int]:
        """Take a column for each of the `names` that has one, and return the columns by name.

        The user's pairings in `renamed` come first, then headings in the name's own letter case,
        then those in another case, and last those like `x_mean`. With `keep_time`, a column `t`
        that is the only one for the time is not given to a state `T`.
        """
        column_of = {
            name: self.take(renamed[name], f"--column {name_of(name)}=")
            for name in names
            if name in renamed
        }
        column_of |= self._take_closest(
            {name: name for name in names if name not in column_of}, (0, 1)
        )
        times = self.free_time_columns()
        withheld = times if keep_time and len(times) == 1 else []
        column_of |= self._take_closest(
            {name: name for name in names if name not in column_of}, (2, 3), withheld
        )
        for name in (name for name in names if name not in renamed):
            means = [i for i in self.free if is_mean(self.table.headings[i], name)]
            if name not in column_of and len(means) == 1:
                column_of[name] = self.use(means[0], name)
            elif name in column_of and unit_of(self.table.headings[column_of[name]]):
                # The brackets of the matched heading may hold no unit, but name a statistic such as
                # a spread, whose column comes just after that of the mean. So the user is asked if
                # another column could be that mean.
                means += [i for i in self._mentioning(name) if i == column_of[name] - 1]
                if means:
                    raise self._rivals_mistake(name, sorted({column_of[name], *means}))
        return {name: column_of[name] for name in names if name in column_of}

    def _take_closest(
        self,
        wanted: Mapping[str, str],
        distances: Sequence[int],
        withheld: Sequence[int] = (),
        source: str = "",
    ) -> dict[str, int]:
        """Take the free column that spells each wanted heading most closely. A tie is refused.

        Args:
            wanted: The heading to seek for each name.
            distances: The values of `spelling_distance` to accept, in the order to try them.
            withheld: Free columns that must not be taken.
            source: The option or section in which the user gave the heading, if any.

        Returns:
            The column of each name that got one.
        """
        table, column_of = self.table, {}
        for distance in distances:
            pairs = [
                (name, i)
                for name, heading in wanted.items()
                for i in self.free
                if name not in column_of and i not in withheld
                if spelling_distance(table.headings[i], heading) == distance
            ]
            for name, i in pairs:
                if len(rivals := [j for other, j in pairs if other == name]) > 1:
                    raise self._rivals_mistake(name, rivals, source)
                if len(claims := [other for other, j in pairs if j == i]) > 1:
                    raise Mistake(
                        f"{table.about(i)} could be {listing(claims, 'or')}. "
                        "Spell it as the model does, or choose with "
                        f"{listing((table.options(f'--column {n}=', [i]) for n in claims), 'or')}."
                    )
                column_of[name] = self.use(i)
        return column_of

    def _rivals_mistake(self, name: str, columns: Sequence[int], source: str = "") -> Mistake:
        """Return the error for several columns that could each be `name`.

        `name` is a name of the model, or else a heading that the user gave in the option `source`.
        """
        table = self.table
        places = listing(f"{i + 1} ({quoted(table.headings[i])})" for i in columns)
        flag, _, prefix = (source or f"--column {name}=").partition(" ")
        options = [f"{flag} {f'{prefix}#{i + 1}'!r}" for i in columns]
        instead = f" in place of {flag} {prefix + name!r}" * bool(source)
        remedies = [f"To take one, give its position, as in {options[0]}{instead}."]
        if prefix and len({table.headings[i] for i in columns}) == 1:
            remedies.insert(0, f"If they are replicates, pass {' '.join(options)}{instead}.")
        return Mistake(
            f"{table.path}: columns {places} could each be {quoted(name)}. {' '.join(remedies)}"
        )

    def _mentioning(self, name: str) -> list[int]:
        """Return the free columns of numbers that have `name` as a word, as `x_obs` has `x`.

        Columns that hold the quantity's spread or its times do not count.
        """
        return [
            i
            for i in self.free
            if fold(name) in fold(heading := self.table.headings[i]).split("_")
            if not is_spread(heading) and not time_word(heading, name) and self.table.is_numeric(i)
        ]

    def pairing_hint(self, name: str) -> str:
        """Return a sentence that offers the free column most like `name`, or "" if none is."""
        table = self.table
        usable = [i for i in self.free if table.is_numeric(i) and not is_spread(table.headings[i])]
        closest = nearest(name, [table.headings[i] for i in usable])
        for i in self._mentioning(name) or [i for i in usable if table.headings[i] == closest]:
            return f" If it is {table.name(i)}, pass {table.options(f'--column {name}=', [i])}."
        return ""

    def may_be_measured(self, column: int, reserved: Collection[str]) -> bool:
        """Return whether a column has numbers, and is not headed as a run or a `reserved` name."""
        heading = self.table.headings[column]
        has_other_role = is_run(heading) or any(
            spelling_distance(heading, name) is not None for name in reserved
        )
        return not has_other_role and self.table.is_numeric(column)

    def free_time_columns(self) -> list[int]:
        """Return the free columns that are headed like a time."""
        return [i for i in self.free if is_time(self.table.headings[i])]
