"""Further columns that may be replicates, or a spread."""

import pytest

from koopjax._cli.messages import Mistake
from tests.cli.tables.samples import FALLING, table

THRICE = (range(3), (9, 5, 2), (9.1, 5.2, 2.1), (8.8, 4.9, 1.9))
POOLED = {"": ([0, 0, 0, 1, 1, 1, 2, 2, 2], [9, 9.1, 8.8, 5, 5.2, 4.9, 2, 2.1, 1.9])}


@pytest.mark.parametrize("header", ["t,x,,", "t,x,x.1,x.2", "t,x (mM),Unnamed: 2,Unnamed: 3"])
def test_replicates_are_all_fitted(runs, header):
    assert runs(table(header, *THRICE)) == POOLED


@pytest.mark.parametrize("header", ["t,x,x_2,x_3", "t,x,x rep B,again", "t,x,x (2),x (3)"])
def test_what_may_be_replicates_is_asked_about(asked, header):
    text = table(header, *THRICE)
    assert asked(text, "--column 'x=#2' --column 'x=#3' --column 'x=#4'") == POOLED
    assert asked(text, "--column 'x=#2'") == {"": ([0, 1, 2], [9, 5, 2])}


@pytest.mark.parametrize(
    ("heading", "cells", "noted"),
    [
        ("B2", (9.1, 5.2, 2.1), True),
        ("x_2", (7, 6, 3), True),
        ("x0", (9, 9, 9), False),
        ("x2", (2.1, 2.1, 2.2), False),
        ("", (18, 11, 4), False),
    ],
)
def test_a_heading_or_values_alone_do_not_show_a_replicate(runs, capsys, heading, cells, noted):
    assert runs(table(f"t,x,{heading}", *THRICE[:2], cells)) == {"": ([0, 1, 2], [9, 5, 2])}
    assert ("--column 'x=#2' --column 'x=#3'" in capsys.readouterr().err) == noted


@pytest.mark.parametrize("flags", ["--column x=WT", "--time WT", "--ignore WT"])
def test_a_heading_that_comes_twice_is_asked_for_by_its_position(runs, flags):
    with pytest.raises(Mistake, match="#3"):
        runs(table("t,x,WT,WT", *THRICE[:2], range(3), range(3)), flags)


def test_a_column_without_a_heading_is_no_replicate_if_its_size_differs(runs):
    assert runs("t,x,\n0,9,0.1\n1,5,0.2") == {"": ([0, 1], [9, 5])}


def test_readings_are_neither_labels_nor_doses(times):
    assert times(table("t,x,pH", range(4), FALLING, (7.1, 7.1, 7.2, 7.2))) == [[0, 1, 2, 3]]
    assert times(table("t,x,amt", range(4), FALLING, (70, 60, 50, 40))) == [[0, 1, 2, 3]]


def test_replicates_keep_their_own_times(runs):
    assert runs("t,x,t.1,x.1\n0,9,1,8\n2,7,3,6") == {"": ([0, 1, 2, 3], [9, 8, 7, 6])}


@pytest.mark.parametrize(
    "header",
    [
        *("t,x_mean,x (SD)", "t,Mean x (mM),x [s.e.m.]", 't,x avg,"x (mM, SD)"', "t,x,x_fit"),
        *("t,x,\ns,mean,SD", 'time,"x, °C (S/N: 1)",SD'),
    ],
)
def test_the_mean_is_fitted_and_not_its_spread(runs, header):
    assert runs(header + "\n0,9,8\n1,5,5\n2,2,2")[""][1] == [9, 5, 2]


@pytest.mark.parametrize("header", ["t,x_mean,x (n)", "t,x_Mittel,x (Streuung)"])
def test_a_mean_beside_a_column_of_unknown_kind_is_asked_about(asked, header):
    assert asked(header + "\n0,9,1", "--column 'x=#2'")[""][1] == [9]


def test_a_column_is_picked_by_its_position(asked, runs):
    assert asked("t,x,x\n0,9,4\n1,7,3", "--column 'x=#2'")[""][1] == [9, 7]
    assert runs("t,x,x\n0,9,4\n1,7,3", "--column x=3")[""][1] == [4, 3]
    assert runs("Title\na,b,c\n0,9,4\n1,2,3", "--time 1 --column x=2") == {"": ([0, 1], [9, 2])}
    assert runs("axis,1\nhour,V\n0,9\n1,7", "--column x=1")[""][1] == [9, 7]
    assert runs("t,3,2\n0,9,4\n1,7,3", "--column x=3")[""][1] == [9, 7]
    with pytest.raises(Mistake, match="has 3 columns"):
        runs("t,x,y\n0,9,4", "--column x=7")


def test_a_merged_heading_that_is_named_keeps_its_replicates(runs):
    assert runs(table("t,Control,,", *THRICE), "--column x=Control") == POOLED
