"""Time zones: those that cells name, and the one that the user gives for the rest."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence

from koopjax._cli.messages import Mistake, quoted
from koopjax._cli.tables.cells.numerals import BadCell

_ABBREVIATION = re.compile(r"(?<=[\dmM.]) ?\(?\b(?!OCT|SEPT|SAT)([A-Z]{2,4}T|UTC|MES?Z)\b\)?")
_OFFSET = re.compile(
    r"(?i)(?<![a-z])(?:UTC|GMT)(?![a-z]) ?(?:([-+]) ?([01]?\d):?([0-5]\d)?)?(?!\d)"
)
# Hours east of Greenwich. They matter only where a column changes from one to another.
_ZONES = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def with_offsets(cells: Sequence[str]) -> list[str]:
    """Cells with offsets for the names of zones: dateutil knows few, and reads `UTC+1` as -1."""
    cells = [re.sub(r"(?:UTC|GMT) ?(?=[-+]\d)| \([A-Za-z ]+ Time\)$", "", cell) for cell in cells]
    found = [_ABBREVIATION.search(cell) for cell in cells]
    names = {match[1] for match in found if match}
    alone = len(names) == 1 and all(found)
    for at, match in enumerate(found):
        if match:
            if match[1] not in _ZONES and not alone:
                raise BadCell(at, f"the time zone {match[1]} is not known. Write it like +01:00.")
            rest = f"{cells[at][: match.start()]} {cells[at][match.end() :]}".strip()
            has_offset = re.search(r":\d\d(?:\.\d+)? ?[-+]\d", rest)
            zone = "" if has_offset or ":" not in rest else f" {_ZONES.get(match[1], 0):+03}:00"
            cells[at] = rest + zone
    return cells


def zone_named(name: str) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise Mistake(f"{quoted(name)} is not a time zone. Name one like Europe/Berlin.") from None


def zone_in(heading: str) -> datetime.tzinfo | None:
    """The fixed offset that a heading such as `Date Time, GMT-05:00` or `time_utc` states."""
    if not (found := _OFFSET.search(heading.replace("−", "-"))):
        return None
    offset = datetime.timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
    return datetime.timezone(-offset if found[1] == "-" else offset)


def localised(
    moments: Sequence[datetime.datetime],
    cells: Sequence[str],
    zones: Sequence[datetime.tzinfo | None],
) -> list[datetime.datetime]:
    """Each date in its zone. In the hour that comes twice, the order of the rows tells which."""
    local = [m.replace(tzinfo=m.tzinfo or zone) for m, zone in zip(moments, zones, strict=True)]
    twice: list[list[int]] = []
    for at, moment in enumerate(local):
        gap = moment.replace(fold=1).timestamp() - moment.timestamp() if moment.tzinfo else 0
        if gap < 0:
            raise BadCell(
                at,
                f"{quoted(cells[at])} never came in {zones[at]}, where the clocks went forward. "
                "If this clock did not, leave out --time-zone.",
            )
        if gap > 0:
            if not twice or twice[-1][-1] != at - 1:
                twice.append([])
            twice[-1].append(at)
    for rows in twice:
        back = [at for at in rows[1:] if local[at] <= local[at - 1]]
        if len(back) != 1:
            raise BadCell(
                rows[0],
                f"{quoted(cells[rows[0]])} came twice in {zones[rows[0]]}, where the clocks went "
                "back. Add its offset, such as +01:00.",
            )
        for at in range(back[0], rows[-1] + 1):
            local[at] = local[at].replace(fold=1)
    return local
