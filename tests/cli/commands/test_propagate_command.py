import csv
import io
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from koopjax._cli.commands import propagate, propagation

DECAY = '[equations]\nx = "-k*x^2"\n[parameters]\nk = 2\n[initial]\nx = 1\n'
X0 = np.array([0.5, 1.0, 3.0])


@pytest.fixture
def decay(write):
    states = "name;X (m)\n=1+1;0,5\nÅ, b;1\n-3;3\n".encode("cp1252")
    return ["propagate", write("m.toml", DECAY), write("s.csv", states), "--until", 2]


def exact(x0, ts, k=2):
    return np.asarray(x0)[:, None] / (1 + np.outer(k * np.asarray(x0), ts))


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, zip(*rows, strict=True), strict=True))


@pytest.mark.quick
def test_csv_has_a_line_for_each_state_and_time(koopjax, decay):
    found = table(koopjax(*decay, "--samples", 5, "--tol", 1e-9).out)
    assert list(found) == ["run", "name", "t", "x"]
    assert (found["run"][::5], found["name"][::5]) == (("1", "2", "3"), ("'=1+1", "Å, b", "-3"))
    assert found["t"] == ("0.0", "0.5", "1.0", "1.5", "2.0") * 3
    truth = exact(X0, np.linspace(0, 2, 5)).ravel()
    np.testing.assert_allclose(np.array(found["x"], float), truth, rtol=0, atol=1e-9)


@pytest.mark.parametrize("chunk", [3, 10, 1000])
def test_chunks_are_bounded_and_add_up(koopjax, decay, monkeypatch, chunk):
    sizes, solve, drawn = [], propagation.solve, []

    def counted(f, x0, ts, *args, **options):
        sizes.append(len(x0) * len(ts) if len(ts) > 1 else 0)
        return solve(f, x0, ts, *args, **options)

    monkeypatch.setattr(propagation, "CHUNK", chunk)
    monkeypatch.setattr(propagate, "_MAX_PLOTTED", 3)
    monkeypatch.setattr(propagation, "solve", counted)
    monkeypatch.setattr(
        propagate,
        "_draw",
        lambda _, job, label: drawn.extend([job.times(job.plotted_samples), job.plotted]),
    )
    koopjax(*decay, "--samples", 5, "--out", "o.npz", "--plot", "p.svg")
    assert 0 < max(sizes) <= chunk
    with np.load("o.npz") as saved:
        assert saved["ts"].tolist() == [0, 0.5, 1, 1.5, 2]
        np.testing.assert_allclose(saved["ys"][..., 0], exact(X0, saved["ts"]), atol=3e-8)
        assert saved["labels"].tolist() == [["=1+1"], ["Å, b"], ["-3"]]
        assert saved["names"].tolist() == ["x"]
        assert saved["ok"].all()
    np.testing.assert_allclose(drawn[1][..., 0], exact(X0, drawn[0]), atol=3e-8)


def test_the_model_s_initial_state_serves_and_time_can_run_back(koopjax, write):
    argv = write("m.toml", DECAY), "--start", 0.1, "--until", "-1e-1", "--samples", 1
    found = table(koopjax("propagate", *argv).out)
    assert found["t"] == ("-0.1",)
    assert float(found["x"][0]) == pytest.approx(1 / (1 - 0.4))


@pytest.mark.parametrize("driven", [False, True])
def test_time_and_inputs(koopjax, write, driven):
    model = '[equations]\nx = "u*cos(t) - x"\n[initial]\nx = 1\n[time]\nstart = 1\n'
    model += '[inputs]\nu = "hold"' if driven else "[parameters]\nu = 2"
    flags = ["--inputs", write("u.csv", "time,u\n0,2\n2,-1\n")] * driven
    out = koopjax("propagate", write("m.toml", model), "--until", 3, "--samples", 1, *flags).out
    x = [1.0]
    for span, u in (((1, 2), 2), ((2, 3), -1 if driven else 2)):
        x = solve_ivp(lambda t, x, u=u: u * np.cos(t) - x, span, x, rtol=1e-11, atol=1e-12).y[:, -1]
    assert float(table(out)["x"][0]) == pytest.approx(x[0], abs=1e-7)


def test_a_state_that_fails_is_named_and_spoils_nothing(koopjax, decay, write):
    write("s.csv", "x\n1\n\n-1\n")
    write("o.csv", "old")
    err = koopjax(*decay, "--out", "o.csv", status=1).err
    assert "s.csv, line 4" in err
    assert "--keep-going" in err
    assert Path("o.csv").read_text() == "old"
    assert not koopjax(*decay, status=1).out
    printed = koopjax(*decay, "--samples", 1, "--keep-going")
    good, bad = table(printed.out)["x"]
    assert (float(good), bad) == (pytest.approx(0.2), "")
    assert "line 4" in printed.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("out", ["o.csv", "o.npz"])
def test_an_interrupt_leaves_old_files_whole(koopjax, decay, write, monkeypatch, number, out):
    calls, solve = [], propagation.solve

    def interrupted(*args, **options):
        if calls:
            signal.raise_signal(number)
        calls.append(args)
        return solve(*args, **options)

    monkeypatch.setattr(propagation, "CHUNK", 10)
    monkeypatch.setattr(propagation, "solve", interrupted)
    flags = "--out", write(out, "old"), "--plot", write("p.png", "old"), "--tol", 1e-6
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        koopjax(*decay, "--samples", 5, *flags, status=128 + number)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert Path(out).read_text() == Path("p.png").read_text() == "old"
    assert sorted(os.listdir()) == sorted(["m.toml", "s.csv", out, "p.png"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "s.csv"], "would be overwritten"),
        (["--out", "a.png", "--plot", "a.png"], "would be overwritten"),
        (["--out", "o.xlsx"], ".csv or .npz"),
        (["--out", "nowhere/o.csv"], "no folder nowhere"),
        (["--plot", "figure"], ".png"),
        (["--out", "o.npz", "--samples", "1e15"], "GB free"),
        (["--stop", "x < 1"], "Write a difference"),
        (["--stop", "k"], "never changes"),
        (["--draws", "5"], "either it or --draws"),
        (["--json", "--out", "-"], "share standard output"),
        (["--inputs", "s.csv"], "has no [inputs]"),
        (["--column", "y=name"], "'y' takes no column"),
    ],
)
def test_mistakes_stop_before_the_work(koopjax, decay, monkeypatch, flags, message):
    monkeypatch.setattr(propagation, "solve", None)
    assert message in koopjax(*decay, *flags, status=1).err
    assert sorted(os.listdir()) == ["m.toml", "s.csv"]


def test_every_state_needs_a_value(koopjax, decay, write):
    write("s.csv", "name,x\na,1\nb,\n")
    assert "line 3, column 'x': the value is missing" in koopjax(*decay, status=1).err
    write("m.toml", '[equations]\nx = "y"\ny = "x"')
    assert "no column for y" in koopjax(*decay, status=1).err


def test_a_time_column_is_not_taken_for_a_parameter(koopjax, write):
    files = write("m.toml", DECAY.replace("k", "T")), write("s.csv", "t,x\n7,1\n")
    printed = koopjax("propagate", *files, "--until", 1, "--samples", 1)
    found = table(printed.out)
    assert (found["t_2"], float(found["x"][0])) == (("7",), pytest.approx(1 / 3))
    assert "only copied" in printed.err


def test_states_are_summarised(koopjax, decay):
    argv, ends = (*decay, "--samples", 5), exact(X0, [2])
    found = json.loads(koopjax(*argv, "--json", "--out", "o.npz").out)["states"]["x"]
    truth = [ends.mean(), ends.std(ddof=1), *np.quantile(ends, [0.025, 0.25, 0.5, 0.75, 0.975])]
    assert [found["mean"], found["sd"], *found["quantiles"].values()] == pytest.approx(truth, 1e-4)
    printed = koopjax(*argv, "--summary", "--out", "o.npz").out.splitlines()[-1].split()[1:]
    assert list(map(float, printed)) == pytest.approx(truth, 1e-4)
