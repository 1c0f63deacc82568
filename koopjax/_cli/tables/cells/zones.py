"""Applying time zones: those that cells or headings state, and the one that the user gives."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence

from koopjax._cli.messages import Mistake, quoted
from koopjax._cli.tables.cells.numerals import BadCell

# This finds a zone such as `CET` after a time. `OCT`, `SEPT` and `SAT` only look like zones.
_ABBREVIATION = re.compile(r"(?<=[\dmM.]) ?\(?\b(?!OCT|SEPT|SAT)([A-Z]{2,4}T|UTC|MES?Z)\b\)?")
# In an offset such as `GMT-05:00`, the groups are the sign, the hours and the minutes.
_OFFSET = re.compile(
    r"(?i)(?<![a-z])(?:UTC|GMT)(?![a-z]) ?(?:([-+]) ?([01]?\d):?([0-5]\d)?)?(?!\d)"
)
# These offsets matter only where a column changes from one zone to another.
_HOURS_EAST = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def with_offsets(cells: Sequence[str]) -> list[str]:
    """Return the cells with an offset such as `+01:00` in place of each name of a zone.

    dateutil knows few names, and it reads `UTC+1` as one hour west. An unknown name is refused,
    unless every cell has it: its offset then cancels from the elapsed times.
    """
    cells = [re.sub(r"(?:UTC|GMT) ?(?=[-+]\d)| \([A-Za-z ]+ Time\)$", "", cell) for cell in cells]
    matches = [_ABBREVIATION.search(cell) for cell in cells]
    names = {match[1] for match in matches if match}
    is_one_zone = len(names) == 1 and all(matches)
    for at, match in enumerate(matches):
        if match:
            if match[1] not in _HOURS_EAST and not is_one_zone:
                raise BadCell(at, f"the time zone {match[1]} is not known. Write it like +01:00.")
            stamp = f"{cells[at][: match.start()]} {cells[at][match.end() :]}".strip()
            has_offset = re.search(r":\d\d(?:\.\d+)? ?[-+]\d", stamp)
            offset = (
                "" if has_offset or ":" not in stamp else f" {_HOURS_EAST.get(match[1], 0):+03}:00"
            )
            cells[at] = stamp + offset
    return cells


def zone_named(name: str) -> datetime.tzinfo:
    """Return the zone with a name such as `Europe/Berlin`, or refuse the name."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise Mistake(f"{quoted(name)} is not a time zone. Name one like Europe/Berlin.") from None


def zone_in(heading: str) -> datetime.tzinfo | None:
    """Return the fixed offset in a heading such as `Date Time, GMT-05:00` or `time_utc`, if any."""
    if not (match := _OFFSET.search(heading.replace("−", "-"))):
        return None
    offset = datetime.timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return datetime.timezone(-offset if match[1] == "-" else offset)


def localised(
    moments: Sequence[datetime.datetime],
    cells: Sequence[str],
    zones: Sequence[datetime.tzinfo | None],
) -> list[datetime.datetime]:
    """Return the moments, with each one that has no zone put in its entry of `zones`.

    When the clocks go forward an hour is skipped, and a time within it is refused. When they go
    back an hour comes twice, and the order of the rows tells which of the two is meant: the second
    begins where the times step back. `cells` are the texts of the moments, for messages.
    """
    local = [
        moment.replace(tzinfo=moment.tzinfo or zone)
        for moment, zone in zip(moments, zones, strict=True)
    ]
    # Each entry holds the indices of consecutive moments that fall in an hour that comes twice.
    repeated_hours: list[list[int]] = []
    for at, moment in enumerate(local):
        # `fold=1` picks the offset after a change of the clocks (PEP 495). That makes a time in a
        # repeated hour later, one in a skipped hour earlier, and leaves any other as it is.
        shift = moment.replace(fold=1).timestamp() - moment.timestamp() if moment.tzinfo else 0
        if shift < 0:
            raise BadCell(
                at,
                f"{quoted(cells[at])} never came in {zones[at]}, where the clocks went forward. "
                "If this clock did not, leave out --time-zone.",
            )
        if shift > 0:
            if not repeated_hours or repeated_hours[-1][-1] != at - 1:
                repeated_hours.append([])
            repeated_hours[-1].append(at)
    for rows in repeated_hours:
        steps_back = [at for at in rows[1:] if local[at] <= local[at - 1]]
        if len(steps_back) != 1:
            raise BadCell(
                rows[0],
                f"{quoted(cells[rows[0]])} came twice in {zones[rows[0]]}, where the clocks went "
                "back. Add its offset, such as +01:00.",
            )
        for at in range(steps_back[0], rows[-1] + 1):
            local[at] = local[at].replace(fold=1)
    return local
