"""Long tables, a clock for each channel, runs' labels, and columns of parameters."""

import re
from pathlib import Path

import numpy as np
import pytest

from koopjax._cli.messages import Mistake

EXAMPLES = Path(__file__).parents[3] / "examples"
PAIR = '[equations]\nU = "V"\nV = "-k*U"\n[parameters]\nk = 1\n'
LONG = "time,observable,value\n0,U,1\n2,U,2\n1,V,3\n2,V,4\n"
MERGED = [[0, 1, np.nan], [1, np.nan, 3], [2, 2, 4]]


def rows(data):
    (run,) = data.runs
    return np.column_stack([run.ts, run.ys])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (LONG, ""),
        ("A title\n\n" + LONG.replace(",", ";"), ""),
        (LONG.replace("observable,value", "species,conc (mM)").replace("2,U", "2,u"), ""),
        ("name,t,n,result\nU,0,7,1\nV,1,7,3\nW,1,7,9\nV,2,7,4\nU,2,7,2\n", ""),
        ("t,what,n,y\n0,U,7,1\n2,U,7,2\n1,V,7,3\n2,V,7,4\n", "--value y"),
        ("t,a,b,value\n0,U,V,1\n2,U,V,2\n1,V,V,3\n2,V,V,4\n", "--quantity a"),
        (LONG.replace("U", "volts"), "--column U=volts"),
        ("U,U_time,V,V_time\n1,0,3,1\n2,2,4,2\n", ""),
        ("U,U_time,V,V_time\n1,0,3,1\n2,2,4,2\n", "--time U_time"),
        ("t_U,t_V,U,V\n0,1,1,3\n2,2,2,4\n5,,,\n", ""),
        ("Time (U),U,V time [s],V\n0,1,1,3\n2,2,2,4\n", ""),
        ("t,U,V,V_time\n0,1,3,1\n2,2,4,2\n", ""),
        ("time,U,time,V\n0,1,1,3\n2,2,2,4\n", ""),
        ("t1,U,t2,V\n0,1,1,3\n2,2,2,4\n", "--time t1"),
        ("a,a_time,V,V_time\n1,0,3,1\n2,2,4,2\n", "--column U=a"),
        ("t,U,V,V_t\n0,1,,9\n1,,3,9\n2,2,4,9\n", ""),
        ("U,U_time,V,V_time\n1,23:30,3,00:30\n2,01:30,4,01:30\n", "--time-unit h"),
        ("t,name,value\n23:30,U,1\n00:30,V,3\n01:30,U,2\n01:30,V,4\n", "--time-unit h"),
        ("U,U_time (h),V,V_time (min)\n1,0,3,60\n2,2,4,120\n", "--time-unit h"),
    ],
)
def test_each_channel_keeps_its_own_times(read, table, flags):
    np.testing.assert_array_equal(rows(read(table, *flags.split(), model=PAIR)), MERGED)


def test_a_unit_of_time_is_not_a_channel(read):
    data = read("Time (s),S,I\n0,1,2\n", model='[equations]\nS = "I"\nI = "S"')
    assert rows(data).tolist() == [[0, 1, 2]]


def test_a_long_table_has_runs_sigmas_replicates_and_inputs(read, capsys):
    table = "run,t,u,name,value,sd\na,0,5,U,1,.1\na,1,6,U,2,.2\na,1,6,U,3,.3\na,0,5,V,4,.4\n"
    table += "b,0,7,V,5,.5\nb,1,8,W,6,.6\n"
    data = read(table, model=PAIR + '[inputs]\nu = "hold"')
    a, b = data.runs
    np.testing.assert_array_equal(a.ys, [[1, 4], [2, np.nan], [3, np.nan]])
    assert (a.ts.tolist(), a.sigma[:, 0].tolist(), b.sigma[0, 1]) == (
        [0, 1, 1],
        [0.1, 0.2, 0.3],
        0.5,
    )
    assert (data.weighted, float(b.signal(0.5)[0])) == (True, 7)
    assert "rows of 'W' are left out" in capsys.readouterr().err


@pytest.mark.parametrize(
    "other", ["north", "north.", "**North**", "\uff2e\uff4f\uff52\uff54\uff48", " Nórth"]
)
def test_a_label_is_one_run_however_it_is_typed(read, capsys, other):
    data = read(f"run,t,U\nNorth,0,1\n{other},1,2\nSouth,0,3\nNorth,2,4\nTotal,3,10\n", model=PAIR)
    assert [(run.label, run.ts.tolist()) for run in data.runs] == [
        ("North", [0, 1, 2]),
        ("South", [0]),
    ]
    err = capsys.readouterr().err
    assert "taken for one run" in err
    assert "line 6: 'Total' is taken for a summary" in err


def test_like_labels_that_share_a_time_stay_apart(read, capsys):
    data = read("run,t,U\nAa,0,1\naa,0,2\nA+,1,3\nA-,2,3\nAa,1,4\n", model=PAIR)
    assert [run.label for run in data.runs] == ["Aa", "aa", "A+", "A-"]
    assert "separate runs" in capsys.readouterr().err


def test_subtotals_go_but_a_run_or_a_quantity_of_that_name_stays(read):
    data = read("run,t,U\na,0,1\na,1,2\na total,,3\nmean,0,4\nmean,1,5\n", model=PAIR)
    assert [(run.label, len(run.ts)) for run in data.runs] == [("a", 2), ("mean", 2)]
    data = read("name,t,value\nU,0,1\ntotal,1,2\n", model=PAIR + '[observations]\ntotal = "U + V"')
    assert (data.names, data.runs[0].ys[1, 2]) == (["U", "V", "total"], 2)


@pytest.mark.parametrize(
    ("table", "flags"),
    [("run,K (1/s),t,U\na,2,0,1\na,,1,1\nb,3,0,1\n", ""), ("k,t,U\n2,0,1\n3,0,1\n", "--run k")],
)
def test_a_column_gives_each_run_its_parameter(read, table, flags):
    runs = read(table, *flags.split(), model=PAIR).runs
    assert [run.known for run in runs] == [{"k": 2}, {"k": 3}]


def test_a_parameter_is_fitted_if_its_column_is_ignored(read, capsys):
    text = "run,t,U,k\na,0,1,2\na,1,1,2"
    assert read(text, model=PAIR).known == ["k"]
    assert "pass --ignore 'k'" in capsys.readouterr().err
    assert read(text, "--ignore", "k", model=PAIR).known == []
    with pytest.raises(Mistake, match="--ignore 'k'"):
        read(text, model=PAIR.replace("k = 1", "k = { value = 1, per_run = true }"))


def test_a_column_that_only_resembles_a_parameter_is_left(read, capsys):
    assert read("t,U,K\n0,1,2\n1,1,3\n", model=PAIR).known == []
    assert "'K' is not taken for k" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("t,what,n,y\n0,U,7,1\n", "--value 'y'"),
        ("t,a,b,value\n0,U,V,1\n", "--quantity 'a'"),
        (LONG + "3,,5\n", "line 6, column 'observable': the quantity is missing"),
        (LONG + "3,U (raw),5\n", "could each be U"),
        (LONG + "0,U,5\n", "another run starts here"),
        ("U,U_time,V,V_time\n1,0,3,\n", "column 'V_time': the time is missing"),
        ("U,U_time,t_U\n1,0,0\n", "the time of U could be"),
        ("U,U_time (h),V,V_time (min)\n1,0,3,60\n", "differ in unit"),
        ("U,U_time,V,V_time\n1,0,3,10:00\n", "in the same way"),
    ],
)
def test_doubtful_layouts_are_refused(read, table, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        read(table, model=PAIR)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("t,U,k\n0,1,2\n1,1,3\n", "line 3, column 'k': the parameter k changes within a run"),
        ("run,t,U,k\na,0,1,2\na,1,1,2\nb,0,1,\n", "line 4, column 'k': this run has no value"),
    ],
)
def test_a_column_that_cannot_be_a_parameter_is_ignored_with_a_note(read, capsys, table, message):
    assert not any(run.known for run in read(table, model=PAIR).runs)
    assert message in capsys.readouterr().err


def test_the_public_tables_are_read_as_they_are(read, data):
    def example(table, model):
        return read((data / table).read_bytes(), model=(EXAMPLES / model).read_bytes())

    (run,) = example("petab/boehm.csv", "boehm.toml").runs
    assert np.isfinite(run.ys).sum(0).tolist() == [0] * 8 + [16] * 3
    assert (run.ys[0, 8], run.sigma[0, 8]) == (7.90107299873911, 3.85261197844677)
    runs = example("theophylline/theoph.csv", "theophylline.toml").runs
    assert ([len(run.ts) for run in runs], runs[0].known) == ([11] * 12, {"dose": 4.02})
