import io

import numpy as np
import pytest

import koopjax as kj
from koopjax import _progress


@pytest.mark.parametrize("count", [200, 3000])
@pytest.mark.parametrize(
    ("terminal", "delay", "shown"), [(True, 0, True), (False, 0, False), (True, 1e3, False)]
)
def test_progress_shows_only_on_a_terminal_and_only_for_slow_work(
    monkeypatch, terminal, delay, shown, count
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(_progress, "DELAY", delay)
    kj.solve(kj.systems.pendulum, np.ones((count, 2)), [1.0], method="direct")
    assert ("integrating" in stream.getvalue()) == shown
    assert shown or not stream.getvalue()
