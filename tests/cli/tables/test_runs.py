import re

import numpy as np
import pytest

from koopjax._cli.messages import Mistake

MODEL = '[equations]\nx = "v"\nv = "-x"\n'
DRIVEN = MODEL + '[inputs]\nu = "linear"\nw = "linear"\n'


def contents(data):
    return {run.label: (run.ts.tolist(), run.ys[:, 0].tolist()) for run in data.runs}


@pytest.mark.parametrize(("heading", "flags"), [("Run", []), ("site", ["--run", "SITE"])])
def test_a_column_groups_rows_into_runs(read, heading, flags):
    data = read(f"{heading},t,x\nb,0,1\na,0,2\nb,1,3\na,2,4\nc,0,\n", *flags)
    assert list(contents(data).items()) == [("b", ([0, 1], [1, 3])), ("a", ([0, 2], [2, 4]))]
    assert data.unmeasured == ["v"]


def test_several_columns_can_name_a_run(read):
    data = read("a,b,t,x\n1,1,0,5\n1,2,0,6\n", "--run", "a", "--run", "b")
    assert list(contents(data)) == ["1 / 1", "1 / 2"]


def test_rows_are_put_in_order_of_time(read, capsys):
    assert contents(read("t,x\n2,5\n1,4\n0,3\n")) == {"": ([0, 1, 2], [3, 4, 5])}
    assert contents(read("t,x\n1,4\n0,3\n2,5\n")) == {"": ([0, 1, 2], [3, 4, 5])}
    assert "line 3: the time 0 comes after 1" in capsys.readouterr().err
    assert contents(read("t,x\n0,1\n1,2\n0,3\n", "--one-run")) == {"": ([0, 0, 1], [1, 3, 2])}


def test_columns_can_be_named(read):
    data = read("year,day,pos,x\n7,0,1,9\n7,1,2,9\n", "--time", "day", "--column", "x=pos")
    assert contents(data) == {"": ([0, 1], [1, 2])}


def test_a_near_miss_is_pointed_out(read, capsys):
    assert read("t,x,v_obs\n0,1,2\n").unmeasured == ["v"]
    assert "--column 'v=v_obs'" in capsys.readouterr().err


def test_inputs_may_be_sampled_at_other_times(read):
    (run,) = read("t,x,W,u\n0,1,0,10\n1,,5,\n4,2,8,50\n", model=DRIVEN).runs
    assert run.ts.tolist() == [0, 4]
    np.testing.assert_allclose(run.signal(np.array([0.5, 2.0])), [[15, 2.5], [30, 6]])


def test_sigma_is_a_number_or_a_column(read):
    (run,) = read("t,x,sd,v\n0,1,0.5,1\n1,2,3,1\n", model=MODEL + '[sigma]\nx = "sd"\nv = 7').runs
    assert run.sigma.tolist() == [[0.5, 7], [3, 7]]


@pytest.mark.parametrize(
    ("table", "model", "message"),
    [
        ("t,x\n0,1\n1,2\n0,3\n1,4\n", MODEL, "line 4, column 't': the time 0 comes after 1"),
        ("t,x,site\n0,1,a\n0,2,b\n1,3,a\n1,4,b\n", MODEL, "--run 'site'"),
        ("t,x\n0,1\n,2\n", MODEL, "line 3, column 't': the time is missing"),
        ("run,t,x\na,0,1\na,1,1\n,2,2\n", MODEL, "line 4, column 'run': the run is missing"),
        ("t,x\n0,\n1,\n", MODEL, "no measurements"),
        ("t,x,u\n0,1,1\n", DRIVEN, "no column for the input w"),
        ("t,x,u,w\n0,1,1,\n1,1,1,1\n2,1,1,1\n", DRIVEN, "from 1 to 2, but is needed from 0"),
        ("t,x,u,w\n0,1,1,1\n0,1,2,1\n1,1,1,1\n", DRIVEN, "another value at the same time"),
        ("t,x,v\n0,1,1\n", MODEL + "[sigma]\nx = 1", "[sigma] lacks v"),
        ("t,x,sd\n0,1,\n", MODEL + '[sigma]\nx = "sd"', "line 2, column 'sd'"),
    ],
)
def test_doubtful_data_are_refused(read, table, model, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        read(table, model=model)
