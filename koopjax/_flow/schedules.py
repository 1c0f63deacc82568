"""Laying legs and output times out in the rectangular arrays that a compiled loop reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from koopjax._flow.course import Course
from koopjax._flow.legs import Schedule


class Route(NamedTuple):
    """One clock's legs, and the times at which its states are wanted."""

    course: Course
    edges: np.ndarray
    times: np.ndarray  # Not decreasing.


def round_up(count: float) -> int:
    """The next power of two. Few distinct shapes mean few compilations."""
    return 1 << max(int(np.ceil(count)) - 1, 0).bit_length()


def _place(edges: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's leg, and its rank among that leg's distinct times."""
    leg = np.clip(np.searchsorted(edges, times) - 1, 0, max(len(edges) - 2, 0))
    distinct = np.cumsum(np.r_[0, times[1:] > times[:-1]])
    return leg, distinct - distinct[np.searchsorted(leg, leg)]


def most_outputs(routes: Sequence[Route]) -> int:
    """The most outputs in any one leg."""
    return 1 + max(int(_place(route.edges, route.times)[1].max()) for route in routes)


def usual_outputs(routes: Sequence[Route]) -> int:
    """Room for the outputs of most legs. A few crowded ones are better cut than padded for."""
    mean = sum(len(r.times) for r in routes) / sum(len(r.edges) for r in routes)
    return min(most_outputs(routes), round_up(3 * mean))


def uncrowd(route: Route, room: int) -> Route:
    """Cut the legs that have more than `room` outputs."""
    leg, rank = _place(route.edges, route.times)
    cuts = route.times[:-1][
        (rank[:-1] % room == room - 1) & (leg[1:] == leg[:-1]) & (np.diff(rank) > 0)
    ]
    if len(cuts) and cuts[0] == route.edges[0]:  # No leg can end where the route begins.
        cuts[0] = (cuts[0] + route.times[route.times > cuts[0]][0]) / 2
    return route._replace(edges=np.union1d(route.edges, cuts))


def lay_out(routes: Sequence[Route], legs: int, room: int) -> tuple[Schedule, list[np.ndarray]]:
    """A schedule with a column for each route, and where its outputs are in `replay`'s result."""
    course = routes[0].course
    lengths = np.zeros((legs, len(routes)), course.dtype)
    offsets = np.zeros((legs, room, len(routes)), course.dtype)
    contexts = np.zeros((legs, course.forcing.width, len(routes)), course.dtype)
    slots = []
    for i, (course, edges, times) in enumerate(routes):
        leg, rank = _place(edges, times)
        lengths[: len(edges) - 1, i] = np.diff(np.minimum(edges, times[-1]))
        offsets[leg, rank, i] = times - edges[leg]
        if course.forcing.width:
            found = course.contexts(edges if len(edges) > 1 else np.r_[edges, edges])
            contexts[: len(found), :, i], contexts[len(found) :, :, i] = found, found[-1]
        slots.append((leg * room + rank).astype(np.int32))
    return Schedule(lengths, offsets, contexts), slots
