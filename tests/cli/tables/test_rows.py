"""Which lines are rows of data, and the account of the others."""

import numpy as np
import pytest

from koopjax._cli.commands.account import account, describe
from koopjax._cli.messages import Mistake
from tests.cli.tables.samples import DECAY, FALLING, table

BLOCKS = "Export\nt,x\n0,9\n1,7\n\nPlate 2\nx,t\n4,0\n3,2\n2,3\n\nGain,high\n"


@pytest.mark.parametrize(
    "rest",
    [
        "\nPlate 2\nt,x\n0,4\n1,3",
        "\nGain,12\nOperator,AB",
        "\nx,t\n4,0",
        "t,x\n0,4\n1,3",
        "End Time:,15.03.2024 10:32",
    ],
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


@pytest.mark.parametrize("second", ["dilution,0.5", ",1"])
def test_a_second_header_can_be_skipped(asked, second):
    assert asked(f"t,x\n{second}\n0,9\n2,4", "--rows 1,3-") == {"": ([0, 2], [9, 4])}


def test_lines_are_skipped_one_after_another(runs):
    with pytest.raises(Mistake, match=r"cell\. To skip this line, pass --rows 1-2,4,6-\."):
        runs("t,x\n0,9\n1,OVRFLW\n2,4\n3,OVRFLW\n4,2\n5,1", "--rows 1-2,4-")


def test_commas_in_headings_do_not_split_them(runs):
    rows = "\n15.03.2024 10:00;21,5;40,1\n15.03.2024 11:00;22,5;41,0"
    header = "Date Time;x (°C) S/N: 1,  #1;RH (%) S/N: 1,  #1"
    assert runs(header + rows) == {"": ([0, 1], [21.5, 22.5])}
    with pytest.raises(Mistake, match="--column 'x=xylose S/N: 1,  #1'"):
        runs(header.replace("x (°C)", "xylose") + rows)


@pytest.mark.parametrize("mention", ["", "Read,x\n", "x\n"])
def test_a_preamble_is_not_the_header(runs, capsys, mention):
    settings = "".join(f"Setting {n},{n}\n" for n in range(30))
    preamble = f"Time,10:00:00\nWavelengths,600,450\n{mention}{settings}"
    text = preamble + table("Time,A1", range(4), FALLING) + "\nMax V" * 100
    with pytest.raises(Mistake, match=r"has 'Time' and 'A1'.*--column 'x=A1'"):
        runs(text)
    assert runs(text, "--column x=A1") == {"": ([0, 1, 2, 3], list(FALLING))}
    notes = capsys.readouterr().err.splitlines()
    assert len(notes) == 4 and "96 more are like it" in notes[-1]


def test_the_empty_rows_of_a_stopped_plate_reader_are_left(times):
    assert times("Time,x\n0:00:00,9\n1:00:00,7\n0:00:00,\n0:00:00,") == [[0, 1]]


def test_a_table_that_runs_across_is_refused_as_such(runs):
    with pytest.raises(Mistake, match="Transpose"):
        runs("Time [s],0,60,120\nx,9,7,4\ny,8,6,3")


@pytest.mark.parametrize("code", ["-9999", "999.9", "+9.9E+37"])
def test_a_code_for_no_value_is_not_fitted(runs, capsys, code):
    assert runs(f"t,x\n0,9\n1,{code}\n2,4") == {"": ([0, 2], [9, 4])}
    assert "--keep-codes" in capsys.readouterr().err
    assert runs(f"t,x\n0,9\n1,{code}\n2,4", "--keep-codes")[""][1] == [9, float(code), 4]
    assert runs("t,x\n0,5000\n1,-9999")[""][1] == [5000, -9999]


@pytest.mark.parametrize("values", [[9999, 820, 75, 9, 1], [2, 30, 520, 9999]])
def test_a_value_that_continues_a_steep_curve_is_no_code(runs, values):
    assert runs(table("t,x", range(len(values)), values))[""][1] == values


@pytest.mark.parametrize(("heading", "cells"), [("Exclude", (0, 1)), ("remark", ("", "BLQ"))])
def test_rows_that_an_unused_column_flags_are_noted(times, capsys, heading, cells):
    assert times(table(f"t,x,{heading}", (0, 1), (9, 0), cells)) == [[0, 1]]
    assert "flags lines 3," in capsys.readouterr().err
