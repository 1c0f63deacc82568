import pytest

import koopjax as kj
from koopjax._solving.integrating import sharing


@pytest.fixture(scope="session")
def flow():
    """One polynomial, on both sides of t0."""
    box = [-0.6, -0.5], [0.7, 0.6]
    return kj.flow_map(kj.systems.duffing, *box, [3.0, -1.0, 0.0, 5.0], {"eps": 0.1}, tol=1e-9)


@pytest.fixture(scope="session")
def chained():
    """A horizon too long for one polynomial, on one side of t0."""
    box = [-1.0, -1.0], [1.0, 1.0]
    found = kj.flow_map(kj.systems.duffing, *box, [22.0, -1.0, 0.5, 9.0], {"eps": 1.0}, tol=1e-6)
    assert "chain of" in repr(found)
    return found


@pytest.fixture
def methods_run(monkeypatch):
    """A list that gains an entry for each plain call of the integrator: whether it is implicit."""
    methods, runs = [], sharing._runs
    monkeypatch.setattr(
        sharing, "_runs", lambda stiff, *a: methods.append(stiff) or runs(stiff, *a)
    )
    return methods
