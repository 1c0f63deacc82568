"""The unit and the origin of a table's times, and columns of units."""

import pytest

from koopjax._cli.messages import Mistake
from tests.cli.tables.samples import DECAY, FALLING, table

FROM_ZERO = DECAY + "start = 0\n"


@pytest.mark.parametrize(
    "header",
    [
        *("Time (min.),x", "Zeit (Minuten),x", "Time (min after dose),x", "time_min_postdose,x"),
        *("Time (min) after dose,x", "Minutes since start,x", "TimeMin,x", "Time [in min],x"),
        *("time,x\nmin.,mM", "time,x\nmin,1", "time,x\n# min,mM", "time,x\nelapsed,c\nmin,mM"),
        *("Time (nominal),x\n(min),", "Time,\n(min),x", '"Time, minutes from dose",x'),
    ],
)
def test_a_unit_of_time_is_found_wherever_it_stands(times, header):
    assert times(header + "\n30,2\n90,1") == [[0.5, 1.5]]


@pytest.mark.parametrize(
    "header",
    ["t (minuuttia),x", "t (m),x", "t (10 s),x", "t,x\nticks,V", "t (min:sec),x", "t (s x 10),x"],
)
def test_a_unit_that_is_not_understood_is_asked_for(times, header):
    text = header + "\n30,2\n90,1"
    with pytest.raises(Mistake, match=r"not understood.*--table-unit"):
        times(text)
    assert times(text, "--table-unit min") == [[0.5, 1.5]]
    assert times(text, model=DECAY.partition("[time]")[0]) == [[30, 90]]


def test_a_channel_s_name_is_no_unit(read):
    model = '[equations]\ny = "U"\nU = "y"\n[time]\nunit = "h"'
    assert read("time_y,y,Time (U),U\n1,1,2,2", model=model).runs[0].ts.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("time", ("0:15:00", "26:00:00"), [0.25, 26]),
        ("time", ("08:00:00", "26:00:00"), [8, 26]),
        ("time", ("0:15:00", "6:00:00"), [0.25, 6]),
        ("elapsed", ("08:00", "09:00"), [8, 9]),
        ("time (mm:ss)", ("15:00", "45:00"), [0.25, 0.75]),
        ("time", ("09:00", "10:30"), [0, 1.5]),
        ("time", ("1:00 AM", "2:00 AM"), [0, 1]),
    ],
)
def test_durations_keep_the_zero_that_the_model_refers_to(times, heading, cells, expected):
    assert times(table(f"{heading},x", cells, (2, 1)), model=FROM_ZERO) == [expected]


@pytest.mark.parametrize(("origin", "expected"), [("zero", [1, 3]), ("first", [0, 2])])
def test_a_duration_that_could_be_a_time_of_day_is_asked_about(asked, origin, expected):
    found = asked("t,x\n01:00:00,2\n03:00:00,1", f"--origin {origin}", model=FROM_ZERO)
    assert found[""][0] == expected


@pytest.mark.parametrize("cells", [("0830", "0900", "0930", "1000"), (830, 900, 930, 1000)])
def test_clock_times_without_a_colon_are_asked_about(asked, times, cells):
    assert asked(table("t,x", cells, FALLING), "--table-unit hhmm")[""][0] == [0, 0.5, 1, 1.5]
    assert times(table("t,x", cells, FALLING), "--table-unit h") == [[830, 900, 930, 1000]]
    assert times(table("t,x", (100, 200, 300, 400), FALLING)) == [[100, 200, 300, 400]]


def test_unix_time_can_count_from_the_first_row(times):
    text = "t,x\n1710144000,2\n1710147600,1"
    assert times(text, "--table-unit s --origin first") == [[0, 1]]


def test_a_column_of_units_is_asked_about(times):
    with pytest.raises(Mistake, match="--table-unit"):
        times("t,unit,x\n30,min,2\n90,min,1")
    assert times("t,unit,x\n30,min,2\n90,min,1", "--table-unit min") == [[0.5, 1.5]]
    assert times("t,unit,x\n30,hours,2\n90,hours,1") == [[30, 90]]


def test_a_time_in_minutes_is_no_summary(times):
    with pytest.raises(Mistake, match="'30 min' is not a number"):
        times("t,x\n0,3\n30 min,2\n90,1")


def test_a_quantity_in_two_units_is_asked_about(asked, times):
    text = table("t,x,unit", range(4), FALLING, ("mg/L", "mg/L", "ug/L", "mg/l"))
    with pytest.raises(Mistake, match="convert it to one"):
        times(text)
    assert asked(text, "--ignore 'unit'") == {"": ([0, 1, 2, 3], list(FALLING))}
    assert times("t,name,value,unit\n0,x,9,mM\n0,y,1,g\n1,x,7,mM") == [[0, 1]]


def test_minutes_that_grow_into_hours_are_asked_about(times):
    text = table("t,x", ("0:00", "15:00", "1:00:00", "1:30:00"), FALLING)
    with pytest.raises(Mistake, match="mm:ss"):
        times(text)
    assert times(text, "--table-unit mm:ss") == [[0, 0.25, 1, 1.5]]


def test_months_without_a_separator_are_asked_about(times):
    with pytest.raises(Mistake, match="years and months"):
        times("month,x\n202312,2\n202401,1")


def test_hours_and_minutes_with_a_point_are_no_decimal_hours(asked, times):
    cells = ("8.00", "8.30", "9.00", "9.30")
    assert times(table("t (h.mm),x", cells, FALLING)) == [[0, 0.5, 1, 1.5]]
    assert asked(table("t,x", cells, FALLING), "--table-unit hhmm")[""][0] == [0, 0.5, 1, 1.5]
    assert times(table("t,x", ("0.00", "0.50", "1.00", "1.50"), FALLING)) == [[0, 0.5, 1, 1.5]]


@pytest.mark.parametrize("unit", ["mm:ss", "dd:hh:mm", "mm:ss:cc"])
def test_a_heading_that_contradicts_its_clock_times_is_asked_about(asked, unit):
    assert asked(f"t ({unit}),x\n00:30:00,2\n01:00:00,1", "--table-unit h:mm")[""][0] == [0, 0.5]
