"""Propagation with each state's own parameters, doses and a stopping condition."""

import json

import numpy as np
import pytest

from koopjax._cli.commands import propagation

DECAY = '[equations]\nx = "-k*x"\n[initial]\nx = 1\n[parameters]\n'


def numbers(out):
    return np.array([line.split(",") for line in out.splitlines()[1:]], float)


def test_a_column_gives_each_row_its_own_parameter(koopjax, write):
    files = write("m.toml", DECAY + "k = 1"), write("s.csv", "k;x\n0,5;1\n3;2\n")
    out = koopjax("propagate", *files, "--until", 1, "--samples", 1, "--tol", 1e-8).out
    assert out.startswith("run,k,t,x\n")
    truth = [[1, 0.5, 1, np.exp(-0.5)], [2, 3, 1, 2 * np.exp(-3)]]
    np.testing.assert_allclose(numbers(out), truth, atol=1e-8)


def test_each_state_gets_its_own_dose_at_its_own_time(koopjax, write):
    model = DECAY + 'k = 1\nsize = 1\nlag = 0\n[doses]\nx = [{ amount = "size", at = "1 + lag" }'
    model += ", { amount = 2, at = [1, 1.5] }]"
    files = write("m.toml", model), write("s.csv", "x,size,lag\n0,2,0.5\n0,3,1\n0,4,7\n")
    found = numbers(koopjax("propagate", *files, "--until", 2, "--samples", 2).out)
    shared = 2 * np.exp(-1) + 2 * np.exp(-0.5)
    np.testing.assert_allclose(found[1::2, -1] - shared, [2 * np.exp(-0.5), 3, 0], atol=1e-7)


@pytest.mark.parametrize("chunk", [2, 1000])
def test_a_trajectory_ends_where_it_stops(koopjax, write, monkeypatch, chunk):
    monkeypatch.setattr(propagation, "CHUNK", chunk)
    files = write("m.toml", DECAY + "k = 1"), write("s.csv", "x\n1\n10\n")
    argv = "propagate", *files, "--until", 2, "--samples", 3, "--stop", "x - 0.5"
    truth = [[1, 0, 1], [1, np.log(2), 0.5], *([2, t, 10 * np.exp(-t)] for t in range(3))]
    np.testing.assert_allclose(numbers(koopjax(*argv).out), truth, atol=1e-6)
    koopjax(*argv, "--out", "o.npz")
    with np.load("o.npz") as saved:
        np.testing.assert_allclose(saved["event_time"], [np.log(2), np.nan], atol=1e-6)
        assert saved["ok"].all()


def test_the_stopping_times_of_drawn_parameters(koopjax, write):
    model = write("m.toml", DECAY + "k = { range = [1, 2] }")
    argv = "--until", 1, "--stop", "x - 0.5", "--draws", 2000, "--json"
    found = json.loads(koopjax("propagate", model, *argv).out)
    assert (found["stopped"], found["states"]["x"]["mean"]) == (2000, pytest.approx(0.5))
    assert found["stop_time"]["mean"] == pytest.approx(np.log(2) ** 2, rel=0.02)
