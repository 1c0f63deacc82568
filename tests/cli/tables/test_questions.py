"""Unused parts of a table that could change its meaning, and the options that settle them."""

import datetime
import re
import shlex

import numpy as np
import pytest

from koopjax._cli.commands.account import account, describe
from koopjax._cli.messages import Mistake
from koopjax._cli.tables import dates

DECAY = '[equations]\nx = "-k*x"\n[parameters]\nk = 1\n[time]\nunit = "h"\n'
FROM_ZERO = DECAY + "start = 0\n"
DAYS = ("2024-03-13", "2024-03-13", "2024-03-14", "2024-03-15")
CLOCKS = ("08:00", "14:30", "15:00", "20:00")
JOINED = [0, 6.5, 31, 60]
FALLING = (9, 7, 4, 3)


def table(header, *columns):
    return header + "".join("\n" + ",".join(map(str, row)) for row in zip(*columns, strict=True))


@pytest.fixture
def runs(read):
    def runs(text, flags="", model=DECAY):
        data = read(text, *shlex.split(flags), model=model)
        return {r.label: (r.ts.round(9).tolist(), r.ys[:, 0].tolist()) for r in data.runs}

    return runs


@pytest.fixture
def times(runs):
    return lambda *given, **more: [ts for ts, _ in runs(*given, **more).values()]


@pytest.fixture
def asked(runs):
    """The runs that follow a remedy, which the refusal of the table must have named."""

    def asked(text, remedy, model=DECAY):
        with pytest.raises(Mistake, match=re.escape(remedy)):
            runs(text, model=model)
        return runs(text, remedy, model=model)

    return asked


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
    text, both = table("Date,Hour,x", DAYS[:2], ("8.00", "9.30"), (2, 1)), "--time 1 --time 2"
    with pytest.raises(Mistake, match="--table-unit hhmm or --table-unit h"):
        times(text, both)
    assert times(text, f"{both} --table-unit hhmm") == [[0, 1.5]]
    assert times(text, f"{both} --table-unit h") == [[0, 1.3]]


def test_a_column_of_units_is_asked_about(times):
    with pytest.raises(Mistake, match="--table-unit"):
        times("t,unit,x\n30,min,2\n90,min,1")
    assert times("t,unit,x\n30,min,2\n90,min,1", "--table-unit min") == [[0.5, 1.5]]
    assert times("t,unit,x\n30,hours,2\n90,hours,1") == [[30, 90]]


def test_a_time_in_minutes_is_no_summary(times):
    with pytest.raises(Mistake, match="'30 min' is not a number"):
        times("t,x\n0,3\n30 min,2\n90,1")


def test_a_second_clock_that_changes_nothing_is_left(times):
    assert times(table("Date,Time (h),x", DAYS, JOINED, FALLING)) == [JOINED]
    assert times(table("Date,t,x", DAYS[1:3], (0, 16), (2, 1))) == [[0, 16]]
    assert times(table("Clock face,t,x", CLOCKS, JOINED, FALLING)) == [JOINED]
    assert times(table("Born,Time,x", ["1980-01-02"] * 4, CLOCKS, FALLING)) == [[0, 6.5, 7, 12]]


def test_one_of_two_clocks_can_be_chosen(asked):
    text = table("Analysed,t,x", ("2024-05-01", "2024-06-01") * 2, JOINED, FALLING)
    assert asked(text, "--time 't'")[""][0] == JOINED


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


@pytest.mark.parametrize(
    "labels", [("# 1", "# 2"), ("% 5", "% 10"), ("control", "% 0.5 salt"), ("# A", "# B")]
)
def test_labels_may_look_like_comments(runs, labels):
    text = table("run,t,x", np.repeat(labels, 2), (0, 1, 0, 1), FALLING) + "\n# by hand"
    assert runs(text) == {labels[0]: ([0, 1], [9, 7]), labels[1]: ([0, 1], [4, 3])}


def test_a_row_that_is_commented_out_is_noted(runs, capsys):
    assert list(runs("run,t,x\n1,0,9\n1,1,7\n# 2,0,4")) == ["1"]
    assert "lines 4 are taken for comments" in capsys.readouterr().err


THRICE = (range(3), (9, 5, 2), (9.1, 5.2, 2.1), (8.8, 4.9, 1.9))
POOLED = {"": ([0, 0, 0, 1, 1, 1, 2, 2, 2], [9, 9.1, 8.8, 5, 5.2, 4.9, 2, 2.1, 1.9])}


@pytest.mark.parametrize("header", ["t,x,,", "t,x,x.1,x.2", "t,x (mM),Unnamed: 2,Unnamed: 3"])
def test_replicates_are_all_fitted(runs, header):
    assert runs(table(header, *THRICE)) == POOLED


@pytest.mark.parametrize(
    "header", ["t,x,x_2,x_3", "t,x,x rep B,again", "t,x,B,C", "t,x,x (2),x (3)"]
)
def test_what_may_be_replicates_is_asked_about(asked, header):
    text = table(header, *THRICE)
    assert asked(text, "--column 'x=#2' --column 'x=#3' --column 'x=#4'") == POOLED
    assert asked(text, "--column 'x=#2'") == {"": ([0, 1, 2], [9, 5, 2])}


def test_a_column_without_a_heading_is_no_replicate_if_its_size_differs(asked, runs):
    assert asked("t,x,\n0,9,18\n1,5,11", "--column 'x=#2'") == {"": ([0, 1], [9, 5])}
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
    assert runs("t,3,2\n0,9,4\n1,7,3", "--column x=3")[""][1] == [9, 7]
    with pytest.raises(Mistake, match="has 3 columns"):
        runs("t,x,y\n0,9,4", "--column x=7")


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
    ("cells", "days"),
    [
        (("15-Mar-72", "15-Mar-81"), 3287),
        (("15/06/68", "15/06/69"), 365),
        (("15/06/99", "15/06/00"), 366),
        (("15/06/1950", "15/06/51"), 365),
        (("13. März 2024", "2. Mai 2024"), 50),
        (("28 févr. 2024", "1 mars 2024"), 2),
        (("31 de enero de 2024", "1 de abril de 2024"), 61),
        (("Jan-24", "Mar-24"), 60),
    ],
)
def test_years_and_months_as_people_write_them(times, cells, days):
    assert times(table("date,x", cells, (2, 1))) == [[0, 24 * days]]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("13. maaliskuuta 2024",) * 2, "'maaliskuuta' is not known as a month"),
        (("Jan-24", "Jan-25"), "lacks the year or the day"),
        (("2024-01-03", "13/03/2024"), "may have swapped its day and month"),
    ],
)
def test_a_date_is_refused_for_its_true_cause(times, cells, cause):
    with pytest.raises(Mistake, match=cause):
        times(table("date,x", cells, (2, 1)))


def test_each_day_is_parsed_only_once(times, monkeypatch):
    calls, parse = [], dates._parse
    monkeypatch.setattr(dates, "_parse", lambda *given: calls.append(given) or parse(*given))
    moments = (datetime.datetime(2024, 3, 13) + datetime.timedelta(minutes=n) for n in range(2880))
    text = table("date,x", [f"{each:%m/%d/%y %I:%M:%S %p}" for each in moments], range(2880))
    np.testing.assert_allclose(times(text)[0], np.arange(2880) / 60, atol=1e-9)
    assert len(calls) < 10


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
