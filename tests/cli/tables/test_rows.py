"""Which lines are rows of data, and the account of the others."""

import numpy as np
import pytest

from koopjax._cli.commands.account import account, describe
from koopjax._cli.messages import Mistake
from tests.cli.tables.samples import DECAY, FALLING, table

BLOCKS = "Export\nt,x\n0,9\n1,7\n\nPlate 2\nx,t\n4,0\n3,2\n2,3\n\nGain,high\n"


@pytest.mark.parametrize(
    "rest", ["\nPlate 2\nt,x\n0,4\n1,3", "\nGain,12\nOperator,AB", "\nx,t\n4,0", "t,x\n0,4\n1,3"]
)
def test_what_follows_a_table_names_the_rows_to_pick(asked, rest):
    assert asked("Export\nt,x\n0,9\n1,7\n" + rest, "--rows 2-4") == {"": ([0, 1], [9, 7])}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [("-4", [0, 1]), ("3-4", [0, 1]), ("6-10", [0, 2, 3]), ("9:10", [2, 3]), ("8,10", [0, 3])],
)
def test_rows_are_picked_with_or_without_their_header(times, rows, expected):
    assert times(BLOCKS, f"--rows={rows}") == [expected]


def test_rows_that_hold_nothing_are_refused(runs):
    with pytest.raises(Mistake, match="--rows"):
        runs(BLOCKS, "--rows 90-")


@pytest.mark.parametrize(
    "labels", [("# 1", "# 2"), ("% 5", "% 10"), ("control", "% 0.5 salt"), ("# A", "# B")]
)
def test_labels_may_look_like_comments(runs, labels):
    text = table("run,t,x", np.repeat(labels, 2), (0, 1, 0, 1), FALLING) + "\n# by hand"
    assert runs(text) == {labels[0]: ([0, 1], [9, 7]), labels[1]: ([0, 1], [4, 3])}


def test_a_row_that_is_commented_out_is_noted(runs, capsys):
    assert list(runs("run,t,x\n1,0,9\n1,1,7\n# 2,0,4")) == ["1"]
    assert "lines 4 are taken for comments" in capsys.readouterr().err


def test_every_column_and_line_is_accounted_for(read):
    text = (
        "Title\nrun,t (min),x,note\na,0,9,\n# calibrated\na,60,<1,low\na,90,,\n\nb,30,4,\nMean,,5,"
    )
    found = account(read(text, model=DECAY))
    assert [(c["position"], c["roles"]) for c in found["columns"]] == [
        (1, ["run"]),
        (2, ["time"]),
        (3, ["x"]),
    ]
    assert found["unused_columns"] == [{"position": 4, "heading": "note"}]
    assert [(each["first"], each["reason"]) for each in found["unused_lines"]] == [
        (1, "above the header"),
        (4, "comment"),
        (6, "no measurement"),
        (9, "summary"),
    ]
    printed = " ".join(describe("d.csv", found).split())
    assert "in min, converted to h" in printed
    assert "run a 0 to 1, 2 measurements (1 censored) run b 0.5 to 0.5, 1 measurement " in printed


@pytest.mark.parametrize("body", ["t,name,value\n0,x,9\n1,x,7", "TIME,DV\n0,9\n1,7"])
def test_a_name_above_the_header_is_not_the_header(runs, body):
    assert runs("Date,2024-03-13\nTime,10:00\nx,glucose\n" + body) == {"": ([0, 1], [9, 7])}


def test_a_line_with_a_word_can_be_skipped(asked):
    assert asked("t,x\n0,9\n1,OVRFLW\n2,4", "--rows 1-2,4-") == {"": ([0, 2], [9, 4])}


def test_the_empty_rows_of_a_stopped_plate_reader_are_left(times):
    assert times("Time,x\n0:00:00,9\n1:00:00,7\n0:00:00,\n0:00:00,") == [[0, 1]]


def test_a_table_that_runs_across_is_refused_as_such(runs):
    with pytest.raises(Mistake, match="Transpose"):
        runs("Time [s],0,60,120\nx,9,7,4\ny,8,6,3")


@pytest.mark.parametrize("code", ["-9999", "999.9", "+9.9E+37"])
def test_a_code_for_no_value_is_not_fitted(runs, capsys, code):
    assert runs(f"t,x\n0,9\n1,{code}\n2,4") == {"": ([0, 2], [9, 4])}
    assert "taken for no value" in capsys.readouterr().err
    assert runs("t,x\n0,5000\n1,-9999")[""][1] == [5000, -9999]


@pytest.mark.parametrize(("heading", "cells"), [("Exclude", (0, 1)), ("remark", ("", "BLQ"))])
def test_rows_that_an_unused_column_flags_are_noted(times, capsys, heading, cells):
    assert times(table(f"t,x,{heading}", (0, 1), (9, 0), cells)) == [[0, 1]]
    assert "flags lines 3," in capsys.readouterr().err
