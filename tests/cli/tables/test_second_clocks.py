"""Tables with two columns that tell a time."""

import datetime

import numpy as np
import pytest

from koopjax._cli.messages import Mistake
from tests.cli.tables.samples import CLOCKS, DAYS, DECAY, FALLING, JOINED, table


@pytest.mark.quick
@pytest.mark.parametrize(
    ("first", "second", "cells"),
    [
        ("Time", "Sample date", CLOCKS),
        ("Date", "Heure", CLOCKS),
        ("Date", "Klokkeslæt", ("8:00 AM", "2:30 PM", "3:00 PM", "8:00 PM")),
        ("Time (h)", "Date", (8, 14.5, 15, 20)),
        ("Time (min)", "Date", (480, 870, 900, 1200)),
        ("Date", "Stunde", (8, 14.5, 15, 20)),
        ("Date", "Heure", ("8h00", "14h30", "15h00", "20h00")),
        ("Date", "klo", (8, 14.5, 15, 20)),
        ("Date", "Hora", ("0800", "1430", "1500", "2000")),
    ],
)
def test_a_day_and_the_time_within_it_are_never_parted(asked, first, second, cells):
    header = f"{second},{first},x" if "ate" in second else f"{first},{second},x"
    found = asked(table(header, DAYS, cells, FALLING), f"--time '{first}' --time '{second}'")
    assert found == {"": (JOINED, list(FALLING))}


def test_a_numbered_day_is_joined_too(asked):
    text = table("Study day,Time (h),x", (0, 0, 1, 1), (8, 9, 10, 11), FALLING)
    assert asked(text, "--time 'Time (h)' --time 'Study day'")[""][0] == [0, 1, 26, 27]


@pytest.mark.parametrize(
    "days", [("13 Mar", "14 Mar"), ("Mon", "Tue"), (20240313, 20240314), (45364, 45365)]
)
def test_days_of_any_kind_beside_clock_times_are_asked_about(asked, days):
    assert asked(table("Sampled,Time,x", days, CLOCKS[:2], (2, 1)), "--time 'Time'")


def test_lengths_are_not_taken_for_days_or_hours(times):
    assert times("t,x,d\n0,9,1\n1,7,2") == [[0, 1]]
    assert times("date,x,h\n2024-03-13,9,1\n2024-03-14,7,2") == [[0, 24]]


def test_hours_of_the_day_are_asked_about_in_a_model_without_a_unit(times):
    with pytest.raises(Mistake, match="tells another"):
        times(table("Date,t,x", DAYS[1:3], (8, 20), (2, 1)), model=DECAY.partition("[time]")[0])


def test_durations_are_not_added_to_dates(times):
    text = table("Date,Time,x", DAYS[1:3], ("0:00:00", "26:00:00"), (2, 1))
    assert times(text, "--time Time") == [[0, 26]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time Date --origin zero", "dates have no zero"),
        ("--time t --table-unit mm:ss", "holds numbers, and no times like mm:ss"),
        ("--time Date --time t", "does not hold times within a day"),
        ("--time t --dose x", "no doses for --dose"),
        ("--time t --limit y=1", "the model has no 'y'"),
        ("--column k=1 --column k=2", "cannot have replicates"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(times, flags, message):
    with pytest.raises(Mistake, match=message):
        times(table("Date,t,x", DAYS, JOINED, FALLING), flags)


def test_hours_with_a_point_are_asked_about(times):
    text, both = table("Date,Hour,x", DAYS[:2], ("08.00", "09.30"), (2, 1)), "--time 1 --time 2"
    with pytest.raises(Mistake, match="--table-unit hhmm or --table-unit h"):
        times(text, both)
    assert times(text, f"{both} --table-unit hhmm") == [[0, 1.5]]
    assert times(text, f"{both} --table-unit h") == [[0, 1.3]]


def test_a_second_clock_that_changes_nothing_is_left(times):
    assert times(table("Date,Time (h),x", DAYS, JOINED, FALLING)) == [JOINED]
    assert times(table("Date,t,x", DAYS[1:3], (0, 16), (2, 1))) == [[0, 16]]
    assert times(table("Clock face,t,x", CLOCKS, JOINED, FALLING)) == [JOINED]
    assert times(table("On,t,x", ("Wed", "Wed", "Thu", "Thu"), JOINED, FALLING)) == [JOINED]
    assert times(table("Born,Time,x", ["1980-01-02"] * 4, CLOCKS, FALLING)) == [[0, 6.5, 7, 12]]


def test_one_of_two_clocks_can_be_chosen(asked):
    text = table("Date,t,x", ("2024-05-01", "2024-06-01") * 2, JOINED, FALLING)
    assert asked(text, "--time 't'")[""][0] == JOINED


@pytest.mark.parametrize("heading", ["analysed", "HPLC", "shipped on"])
@pytest.mark.parametrize("ts", [JOINED, [0, 5, 10, 20], [0.5, 1, 2, 4]])
def test_the_date_of_something_else_is_no_second_time(times, heading, ts):
    days = ("2024-05-01", "2024-05-09", "2024-05-09", "2024-06-01")
    assert times(table(f"t,x,{heading}", ts, FALLING, days)) == [ts]


def test_dates_that_change_at_midnight_agree_with_clock_times(times, asked):
    clocks = ("22:00", "23:30", "00:30", "02:00")
    days = [DAYS[0]] * 2 + [DAYS[2]] * 2
    assert times(table("Sampled,Time,x", days, clocks, FALLING)) == [[0, 1.5, 2.5, 4]]
    text = table("Sampled,Time,x", [*days[:2], DAYS[3], DAYS[3]], clocks, FALLING)
    assert asked(text, "--time 'Time' --time 'Sampled'")[""][0] == [0, 1.5, 26.5, 28]


@pytest.mark.parametrize(
    ("values", "first"), [((9, 8, 7, 6, 5, 4), "time"), ((9, 8, 7) * 2, "run")]
)
def test_the_curve_tells_whether_days_are_likelier_than_runs(runs, values, first):
    with pytest.raises(Mistake, match=rf"^[^-]*--{first} "):
        runs(table("Date,Time (h),x", np.repeat(DAYS[1:3], 3), (0, 8, 16) * 2, values))


def test_early_hours_that_go_back_need_their_days(asked):
    text = table("Study day,Time (h),x", range(4), (2, 5, 3, 4), FALLING)
    assert asked(text, "--time 'Time (h)' --time 'Study day'")[""][0] == [0, 27, 49, 74]


@pytest.mark.parametrize("seed", range(40))
def test_a_dated_table_is_read_rightly_or_not_at_all(runs, seed):
    rng = np.random.default_rng(seed)
    first = datetime.datetime(rng.integers(1960, 2040), 12, 20)
    minutes = np.cumsum(rng.integers(1, rng.choice([300, 3000, 30_000]), 8))
    moments = [first + datetime.timedelta(minutes=int(each)) for each in minutes]
    day = rng.choice(["%Y-%m-%d", "%d.%m.%y", "%d-%b-%y", "%m/%d/%Y", "%d %B %Y"])
    clock = rng.choice(["%H:%M", "%I:%M:%S %p", "%H:%M:%S"])
    names = [rng.choice(["Date", "Sampled on"]), rng.choice(["Time", "Heure"])]
    cells = [[each.strftime(form) for each in moments] for form in (day, clock)]
    text = table(",".join([*names, "x"]), *cells, range(8))
    try:
        found = runs(text)
    except Mistake as error:
        assert "--time" in str(error) or "--date-order" in str(error)
        order = "mdy" if day.startswith("%m") else "dmy"
        found = runs(text, f"--time '{names[0]}' --time {names[1]} --date-order {order}")
    np.testing.assert_allclose(found[""][0], (minutes - minutes[0]) / 60, atol=1e-8)


def test_a_date_may_stand_only_in_the_first_row_of_its_day(times):
    text = table("Date,Time,x", (DAYS[0], "", DAYS[2], ""), CLOCKS, FALLING)
    assert times(text) == [[0, 6.5, 31, 36]]
