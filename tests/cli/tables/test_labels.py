"""Unused labels that may tell runs apart."""

import pytest

from tests.cli.tables.samples import FALLING, table


@pytest.mark.quick
@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("patient", ("Ann", "Ann", "Bo", "Bo")),
        ("well", ("A1", "A1", "B1", "B1")),
        ("kg", (70.5, 70.5, 81.2, 81.2)),
        ("ID", (7, 7, 9, 9)),
        ("Flasche", ("F1", "", "F2", "")),
    ],
)
def test_a_label_that_cuts_the_rows_into_blocks_is_asked_about(asked, heading, labels):
    days = ("2024-03-01", "2024-03-02", "2024-03-11", "2024-03-13")
    text = table(f"{heading},date,x", labels, days, FALLING)
    first, second = asked(text, f"--run '{heading}'").values()
    assert (first, second) == (([0, 24], [9, 7]), ([0, 48], [4, 3]))
    assert len(asked(text, "--one-run")) == 1


def test_interleaved_curves_are_asked_about(asked, runs):
    text = table("who,t,x", "ababab", range(6), (9, 2, 8, 1.8, 7, 1.6))
    assert asked(text, "--run 'who'")["b"] == ([1, 3, 5], [2, 1.8, 1.6])
    assert len(asked(table("well,t,x", "ababab", range(6), range(6)), "--run 'well'")) == 2
    assert len(runs(table("who,t,x", "ababab", range(6), (9, 8, 7, 6, 5, 4)))) == 1


def test_blocks_within_a_run_are_asked_about(asked):
    text = table("subject,period,t,x", "aaaa", (1, 1, 2, 2), range(4), FALLING)
    assert list(asked(text, "--run 'subject' --run 'period'")) == ["a / 1", "a / 2"]
    assert list(asked(text, "--run 'subject'")) == ["a"]


@pytest.mark.parametrize(
    "cells", [(20, 20, 21, 22), ("start", "", "stirred", ""), "aaaa", "abcd", ("", "a", "a", "")]
)
def test_other_columns_ask_nothing(times, cells):
    assert times(table("t,x,other", range(4), FALLING, cells)) == [[0, 1, 2, 3]]


def test_a_second_curve_at_other_times_is_asked_about(asked, times):
    ts = (0, 2, 4, 1, 3, 5)
    assert asked(table("t,x", ts, (9, 7, 5, 18, 16, 14)), "--rows 1-4")[""][1] == [9, 7, 5]
    assert times(table("t,x", ts, (9, 7, 5, 8, 6, 4))) == [[0, 1, 2, 3, 4, 5]]


def test_a_reading_that_alternates_is_no_label(times):
    assert times(table("t,x,pH", range(4), FALLING, (7.1, 7.2) * 2)) == [[0, 1, 2, 3]]
