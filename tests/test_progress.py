import io

import pytest

import koopjax as kj
from koopjax import _progress


@pytest.mark.parametrize(
    ("terminal", "delay", "shown"), [(True, 0, True), (False, 0, False), (True, 1e3, False)]
)
def test_progress_shows_only_on_a_terminal_and_only_for_slow_work(
    monkeypatch, terminal, delay, shown
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(_progress, "DELAY", delay)
    kj.solve(kj.systems.pendulum, [1.0, 0.0], [1.0])
    assert ("planning" in stream.getvalue()) == shown
    assert shown or not stream.getvalue()
