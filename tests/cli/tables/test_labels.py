"""Unused labels that may tell runs apart."""

import numpy as np
import pytest

from koopjax._cli.messages import Mistake
from tests.cli.tables.samples import DECAY, FALLING, table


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
    assert len(runs(table("well,t,x", "ababab", range(6), (9, 8, 7, 6, 5, 4)))) == 1


def test_blocks_within_a_run_are_asked_about(asked):
    text = table("subject,period,t,x", "aaaa", (1, 1, 2, 2), range(4), (9, 7, 9, 6))
    assert list(asked(text, "--run 'subject' --run 'period'")) == ["a / 1", "a / 2"]
    assert list(asked(text, "--run 'subject' --one-run")) == ["a"]


@pytest.mark.quick
@pytest.mark.parametrize(
    "cells", [("AB", "AB", "CD", "CD"), ("ok", "ok", "low", "low"), (98, 98, 97, 97), (0, 0, 1, 1)]
)
@pytest.mark.parametrize("heading", ["operator", "well", "ID"])
def test_one_smooth_curve_is_one_run(times, heading, cells):
    text = table(f"t,x,{heading}", (0, 5, 10, 20), (85, 70.8, 59.8, 44.5), cells)
    assert times(text) == [[0, 5, 10, 20]]


def test_deaths_beside_cases_are_no_runs(times, capsys):
    text = table("t,x,deaths", range(6), (1, 3, 8, 22, 25, 60), (0, 0, 0, 0, 1, 1))
    assert times(text) == [list(range(6))]
    assert not capsys.readouterr().err


CURVES = (lambda t: 21 + 64 * np.exp(-3 * t), lambda t: 1 / (1 + 80 * np.exp(-10 * t)), np.exp)


@pytest.mark.parametrize("seed", range(18))
def test_the_curve_tells_an_operator_from_a_flask(times, asked, seed):
    rng, curve = np.random.default_rng(seed), CURVES[seed % 3]
    count, pause = rng.integers(6, 40), rng.choice([0.1, 1, 20])
    own, labels = np.linspace(0, 1, count), np.repeat(["A", "B"], count)
    ts, noise = np.r_[own, 1 + pause + own], rng.normal(1, 0.02, 2 * count)
    assert len(times(table("t,x,who", ts, curve(ts / ts[-1]) * noise, labels))) == 1
    assert (
        len(asked(table("t,x,who", ts, curve(np.r_[own, own]) * noise, labels), "--run 'who'")) == 2
    )


def test_a_second_rise_and_fall_after_a_pause_is_asked_about(asked):
    ts = (0, 1, 2, 4, 8, 240, 241, 242, 244, 248)
    text = table("t,x,who", ts, (0, 8, 6, 3, 0.5, 0, 6, 5, 2, 0.4), "1111122222")
    assert list(asked(text, "--run 'who'")) == ["1", "2"]


def test_growth_overnight_is_no_break(times):
    ts = np.array([0, 2, 4, 6, 24, 26, 28, 30])
    assert len(times(table("t,x,who", ts, 1 / (1 + 2000 * np.exp(-ts / 2)), "aaaabbbb"))) == 1


def test_a_dose_explains_a_break(times):
    text = table("t,x,cycle", range(6), (9, 7, 5, 14, 11, 9), "aaabbb")
    assert len(times(text, model=DECAY + "[doses]\nx = { amount = 9, at = 3 }")) == 1
    with pytest.raises(Mistake, match="break off between 'a' and 'b'"):
        times(text)


def test_the_same_reading_in_another_unit_is_no_label(times):
    celsius = np.array([20, 25, 20, 25, 20, 25])
    assert len(times(table("t,x,fahrenheit", range(6), celsius, celsius * 1.8 + 32))) == 1


@pytest.mark.parametrize("lag", [0, 1])
def test_wells_that_take_turns_are_the_runs_and_not_their_repeats(runs, lag):
    repeat, well = np.divmod(np.arange(15), 3)
    text = table(
        "Repeat,Well,t,x", repeat, well, 60 * repeat + lag * well, (3 + well) * 1.3**repeat
    )
    with pytest.raises(Mistake, match=r"runs, pass --run 'Well'\. If"):
        runs(text)


@pytest.mark.parametrize("by_time", [False, True])
def test_runs_may_be_told_by_two_columns(asked, by_time):
    rows = [(s, r, t, 9 - t + r + 3 * (s == "a")) for s in "ab" for r in (1, 2) for t in range(3)]
    rows.sort(key=lambda row: row[2] * by_time)
    text = table("strain,flask,t,x", *zip(*rows, strict=True))
    assert len(asked(text, "--run 'strain' --run 'flask'")) == 4
    text = text.replace("strain,flask", "group,trial")
    assert len(asked(text, "--run 'group' --run 'trial'")) == 4


def test_clock_times_that_start_again_name_their_label(asked):
    text = table("flask,t,x", "aabb", ("10:00", "11:00") * 2, FALLING)
    assert list(asked(text, "--run 'flask'")) == ["a", "b"]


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
