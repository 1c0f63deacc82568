import datetime
import re

import numpy as np
import pytest

from koopjax._cli.messages import Mistake
from koopjax._cli.tables.cells import dates
from tests.cli.tables.samples import table

START = datetime.datetime(2024, 2, 28, 22, 30)
HOURS = [0, 1.5, 26, 50.25]
MOMENTS = [START + datetime.timedelta(hours=each) for each in HOURS]


@pytest.fixture
def hours(read):
    def hours(cells, *flags, heading="time"):
        rows = "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))
        (run,) = read(f"{heading};x\n{rows}", "--time-unit", "h", *flags).runs
        assert run.ys[:, 0].tolist() == list(range(len(cells)))
        return run.ts.tolist()

    return hours


@pytest.mark.quick
@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.000Z", "%Y%m%dT%H%M%S"),
        *("%Y-%m-%d %H:%M:%S+05:30", "%Y-%m-%d %H:%M UTC", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M"),
        *("%d.%m.%Y, %H:%M:%S", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%H:%M %d-%m-%Y"),
        *("%d %B %Y %H:%M", "%b %d, %Y %I:%M %p", "%d-%b-%y %H:%M", "%a %b %d %H:%M:%S %Y"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%Y年%m月%d日 %H:%M", "%a %b %d %H:%M:%S CET %Y"),
        *("%Y%m%d%H%M", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %H:%M:%S:000"),
    ],
)
def test_dates_as_people_write_them(hours, layout):
    assert hours([moment.strftime(layout) for moment in MOMENTS]) == HOURS


@pytest.mark.parametrize(
    ("cells", "heading", "expected"),
    [
        (["0:00:00", "1:30:00", "26:15:00"], "elapsed", [0, 1.5, 26.25]),
        (["0 days 12:00:00", "1 day, 0:00:00"], "t", [0, 12]),
        (["23:00", "23:45", "00:30", "12:00", "23:00", "1:00"], "time", [0, 0.75, 1.5, 13, 24, 26]),
        (["11:30 AM", "12:30 PM", "11 pm", "12:30 a.m."], "time", [0, 1, 11.5, 13]),
        (["00:00", "45:00"], "time (mm:ss)", [0, 0.75]),
        (["00:00", "45:00"], "time (h:mm)", [0, 45]),
        (["00:00.0", "07:30.0"], "time", [0, 0.125]),
        (["20240228", "20240301"], "date", [0, 48]),
        (["2024-01", "2024-02"], "month", [0, 744]),
        (["Jan 2024", "Feb 2024"], "sampled", [0, 744]),
        (["01/02/2024 10:00", "01/02/2024 11:00"], "time", [0, 1]),
        (["2024-03-31T01:00+01:00", "2024-03-31T04:00+02:00"], "time", [0, 2]),
        (["2024-03-31 01:00 CET", "2024-03-31 04:00 CEST"], "time", [0, 2]),
        (["2024-03-31 01:00 UTC+1", "2024-03-31 04:00 UTC+2"], "time", [0, 2]),
        (["30", "90"], "Time (minutes)", [0.5, 1.5]),
        (["30", "90"], "time", [30, 90]),
        (["0", "1800000"], "time_millis", [0, 0.5]),
    ],
)
def test_other_forms_of_time(hours, cells, heading, expected):
    assert hours(cells, heading=heading) == expected


def test_an_option_settles_the_order(hours):
    cells = ["01/02/2024", "01/03/2024"]
    with pytest.raises(
        Mistake, match="dmy for 01 February 2024 or --date-order mdy for 02 January 2024"
    ):
        hours(cells)
    assert hours(cells, "--date-order", "dmy") == [0, 29 * 24]
    assert hours(cells, "--date-order", "mdy") == [0, 24]
    assert hours(["24/01/02", "24/01/03"], "--date-order", "ymd") == [0, 24]


def test_a_zone_accounts_for_daylight_saving(hours, capsys):
    berlin, spring = ("--time-zone", "Europe/Berlin"), ["2024-03-30 12:00", "2024-03-31 12:00"]
    assert hours(spring) == [0, 24]
    assert "--time-zone" in capsys.readouterr().err
    assert hours(spring, *berlin) == [0, 23]
    autumn = [f"2024-10-27 {each}" for each in ("01:30", "02:00", "02:30", "02:00", "03:00")]
    assert hours(autumn, *berlin) == [0, 0.5, 1, 1.5, 2.5]
    with pytest.raises(Mistake, match="--time-zone"):
        hours(autumn)


@pytest.mark.parametrize(
    ("cells", "flags", "message"),
    [
        (["13/01/2024", "01/14/2024"], [], "line 3, column 'time': '01/14/2024' is not a whole"),
        (["01/13/2024"], ["--date-order", "dmy"], "with the day first"),
        (["2024-02-28", "2024-02-30"], [], "line 3"),
        (["2024-01-01", "2024-13-01"], [], "line 3"),
        (["2024-01-01", "2024-01-02", "7"], [], "line 4"),
        (["2024-01-01 10:00", "11:00"], [], "line 3"),
        (["10:00", "2024-01-01 11:00"], [], "line 3"),
        (["15 Jan", "16 Jan"], [], "not a whole date"),
        (["2024-01-01 10.30", "2024-01-01 11.30"], [], "not a whole date"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], [], "has no time zone"),
        (["2024-01-01 10:00 IST", "2024-01-01 11:00 UTC"], [], "IST is not known"),
        (["2024-03-31 02:30"], ["--time-zone", "Europe/Berlin"], "never came"),
        (["2024-10-27 02:30"], ["--time-zone", "Europe/Berlin"], "came twice"),
        (["2024-10-27"], ["--time-zone", "Mars"], "not a time zone"),
        (["45362.25", "45363.5"], [], "numbers that may be dates"),
        (["1710144000", "1710147600"], [], "numbers that may be dates"),
        (["10:00", "09:00"], [], "add the dates"),
        (["10:00", "45:30"], [], "--table-unit mm:ss or --table-unit h:mm"),
    ],
)
def test_doubtful_times_are_refused(hours, cells, flags, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        hours(cells, *flags)


@pytest.mark.parametrize("heading", ["Date Time, GMT-05:00", "time (UTC)", "time_utc", "t [UTC+1]"])
def test_the_offset_in_a_heading_holds(hours, capsys, heading):
    spring = ["2024-03-09 22:00", "2024-03-10 02:30", "2024-03-10 04:00"]
    assert hours(spring, heading=heading) == [0, 4.5, 6]
    assert "--time-zone" not in capsys.readouterr().err
    assert hours(spring, "--time-zone", "America/New_York", heading=heading) == [0, 4.5, 6]


def test_time_columns_may_differ_in_their_offsets(read):
    text = "x_time (UTC),x,v_time (UTC+05:30),v\n2024-03-09 10:00,1,2024-03-09 16:30,2"
    assert read(text, "--time-unit", "h").runs[0].ts.tolist() == [0, 1]


def test_the_unit_comes_from_the_option_or_the_model(read):
    table, model = "date,x\n2023-01-01,1\n2023-01-03,2\n", '[equations]\nx = "-x"\n'
    with pytest.raises(Mistake, match="--time-unit s, min, h, day or year"):
        read(table, model=model)
    model += '[time]\nunit = "days"'
    assert read(table, model=model).runs[0].ts.tolist() == [0, 2]
    assert read(table, "--time-unit", "year", model=model).runs[0].ts[1] == 2 / 365.25
    with pytest.raises(Mistake, match="no stated unit"):
        read("date,x\n45000,1\n45001,2\n", model=model)


def test_each_run_and_its_inputs_count_from_its_first_row(read):
    table = "run,time,x,u\na,09:00,,0\na,09:30,1,3\na,10:00,2,6\nb,23:50,5,1\nb,00:10,6,3\n"
    model = '[equations]\nx = "u"\n[inputs]\nu = "linear"'
    a, b = read(table, "--time-unit", "min", model=model).runs
    assert (a.ts.tolist(), b.ts.tolist()) == ([30, 60], [0, 20])
    assert [float(a.signal(10.0)[0]), float(b.signal(10.0)[0])] == pytest.approx([1, 2])


@pytest.mark.parametrize("flags", [[], ["--time", "Time"], ["--time", "Date"]])
def test_a_date_and_a_clock_time_are_joined(read, flags):
    table = "Date,Time,x\n28.02.2024,22:00,1\n01.03.2024,23:00,2\n"
    assert read(table, "--time-unit", "h", *flags).runs[0].ts.tolist() == [0, 49]


def test_a_first_row_without_a_value_is_still_the_origin(read):
    (run,) = read("date,x\n2024-01-01,NA\n2024-01-03,1\n", "--time-unit", "day").runs
    assert run.ts.tolist() == [2]


def test_a_row_of_units_gives_that_of_the_time(read):
    (run,) = read("t,x\n[min],m\n30,1\n90,2\n", "--time-unit", "h").runs
    assert run.ts.tolist() == [0.5, 1.5]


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
