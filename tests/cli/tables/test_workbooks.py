import datetime
import io
import re
import zipfile

import openpyxl
import pytest

from koopjax._cli.messages import Mistake
from koopjax._cli.tables.files import workbook

ROWS = [["t", "x"], [0, 1.234], [1.5, 1250]]
EXPECTED = ([0, 1.5], [1.234, 1250])


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    made.save(file)
    return file.getvalue()


def edited(raw, pattern, replacement):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(file, "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return file.getvalue()


def formula(stored):
    """A workbook whose last measurement is a formula, with this XML for its value."""
    raw = book(a=[*ROWS[:2], [1.5, "=1000+250"]])
    return edited(raw, rb'<c r="B3".*?</c>', b'<c r="B3"' + stored + b"</c>")


def contents(data):
    (run,) = data.runs
    return run.ts.tolist(), run.ys[:, 0].tolist()


SAME = {
    "clean": book(a=ROWS),
    "titles and gaps": book(
        a=[['The "x" trial'], [], *([None, *r] for r in ROWS[:2]), [], [None, *ROWS[2]]]
    ),
    "notes": book(a=[["t", "x\n(m)", "note"], [0, 1.234, '5" \t pipe'], ROWS[2], ["Total", 9]]),
    "numbers as text": book(a=[ROWS[0], ["0", "1.234"], ["1.5", " 1250 "]]),
    "other sheets": book(about=[["Read me"]], empty=[], hidden=[ROWS[0], [7, 7]], b=ROWS),
    "a stored value": formula(b"><f>1000+250</f><v>1250</v>"),
    "wrong dimensions": edited(book(a=ROWS), rb'ref="A1:B3"', b'ref="A1:B2"'),
    "cells without places": edited(book(a=ROWS), rb' r="[AB]?\d"', b""),
    "from B3": book(a=[[], [], *([None, *row] for row in ROWS)]),
    "long": book(a=[["t", "name", "value"], [0, "x", 1.234], [1.5, "x", 1250]]),
}


@pytest.mark.quick
@pytest.mark.parametrize("form", SAME)
def test_workbooks_as_people_keep_them(read, form):
    assert contents(read(SAME[form])) == EXPECTED


def test_the_decimal_mark_is_only_for_text(read):
    raw = book(a=[ROWS[0], [0, 1.234], ["1,5", "1.250"]])
    assert contents(read(raw, "--decimal", "comma")) == EXPECTED


@pytest.mark.parametrize(
    "times",
    [
        [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 1, 2, 1, 30)],
        [datetime.time(23), datetime.time(0, 30)],
        [datetime.timedelta(hours=23), datetime.timedelta(hours=24.5)],
    ],
)
def test_cells_of_dates_times_and_durations(read, times):
    raw = book(a=[ROWS[0], [times[0], 1.234], [times[1], 1250]])
    assert contents(read(raw, "--time-unit", "h")) == EXPECTED


def test_a_sheet_is_chosen_by_name_or_number(read):
    raw = book(a=[ROWS[0], [7, 7]], Data=ROWS)
    with pytest.raises(Mistake, match=r"sheet 'a' or 'Data'\. Choose one, as in --sheet"):
        read(raw)
    assert contents(read(raw, "--sheet", "data")) == contents(read(raw, "--sheet", "2")) == EXPECTED
    with pytest.raises(Mistake, match="Did you mean 'Data'"):
        read(raw, "--sheet", "Dat")


def test_a_formula_that_gives_no_text_is_a_missing_value(read):
    assert contents(read(formula(b' t="str"><f>""</f><v></v>'))) == ([0], [1.234])


REFUSED = {
    "sheet 'a', line 3, column 'x': '=1000+250' is not": formula(b"><f>1000+250</f><v/>"),
    "formula with no stored value": formula(b"><f>1000+250</f><v>0</v>"),
    "line 2, column 't': '=0'": book(a=[ROWS[0], ["=0", "=1"], ROWS[2]]),
    "a spreadsheet's error": book(a=[ROWS[0], [0, "#DIV/0!"], ROWS[2]]),
    "damaged": book(a=ROWS)[:-40],
    "is empty": book(a=[]),
    "none of the sheets": book(a=[["p"], [1]], b=[["q"], [1]]),
    "--sheet 'b' --column 'x=q'": book(a=[["p"], [1]], b=[["t", "q"], [0, 1], [1, 2]]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_doubtful_workbooks_are_refused(read, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        read(REFUSED[message])


def test_a_large_workbook_is_refused_before_it_is_unpacked(read, monkeypatch):
    raw = edited(book(a=ROWS), b"<sheetData>", b"<sheetData>" + b" " * 3_000_000)
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 2_000_000)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(Mistake, match="unpacks to 3 MB, and the limit for a workbook is 2 MB"):
        read(raw)


def test_a_cell_far_away_is_refused(read, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_CELLS", 1000)
    with pytest.raises(Mistake, match="limit of 1,000 cells"):
        read(edited(book(a=ROWS), rb'r="([AB]?)3"', rb'r="\g<1>900000000"'))


def test_states_and_inputs_come_from_one_workbook(koopjax, write):
    model = write("m.toml", '[equations]\nx = "u"\n[inputs]\nu = "hold"\n[time]\nunit = "h"')
    inputs = [["time", "u"], [datetime.time(9), 2], [datetime.time(10), 3]]
    path = write("b.xlsx", book(states=[["x"], [1], [5]], inputs=inputs))
    flags = "--inputs", path, "--until", 2, "--samples", 1, "--rows", "1-2"
    out = koopjax("propagate", model, path, *flags).out
    assert float(out.split(",")[-1]) == pytest.approx(6)


def styled(change, rows=ROWS):
    made = openpyxl.load_workbook(io.BytesIO(book(a=rows)))
    change(made["a"])
    made.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: setattr(s.row_dimensions[3], "hidden", True), "lines 3 are hidden"),
        (lambda s: setattr(s.column_dimensions["B"], "hidden", True), "'x' is hidden"),
        (lambda s: setattr(s["B2"], "number_format", "0%"), "'x' shows percentages"),
    ],
)
def test_what_is_shown_otherwise_than_it_is_stored_is_noted(read, capsys, change, message):
    assert contents(read(styled(change))) == EXPECTED
    assert message in capsys.readouterr().err


def test_a_number_that_is_shown_as_a_clock_time_is_asked_about(read):
    raw = styled(
        lambda s: setattr(s["A2"], "number_format", "0000"), [ROWS[0], [830, 2], [1000, 1]]
    )
    with pytest.raises(Mistake, match="--table-unit hhmm"):
        read(raw)


def test_real_dates_among_text_may_have_been_swapped(read, capsys):
    raw = book(a=[ROWS[0], [datetime.date(2024, 3, 12), 2], ["13/03/2024", 1]])
    with pytest.raises(Mistake, match=r"12 March 2024.*--date-order dmy"):
        read(raw, "--time-unit", "day")
    assert contents(read(raw, "--time-unit", "day", "--date-order", "dmy"))[0] == [0, 1]
    assert "may have swapped" in capsys.readouterr().err


def test_cells_in_the_last_column_cost_nothing(read, monkeypatch):
    def far(sheet):
        sheet["XFD1"] = "stray"
        for row in range(2, 200):
            sheet.cell(row, 16_384).number_format = "0.0"

    monkeypatch.setattr(workbook, "MAX_CELLS", 1000)
    assert contents(read(styled(far))) == EXPECTED


def test_a_clock_that_is_shown_past_midnight_is_a_duration(read):
    def clocked(sheet):
        sheet["A2"].number_format = sheet["A3"].number_format = "h:mm"

    raw = styled(clocked, [ROWS[0], [23 / 24, 1.234], [24.5 / 24, 1250]])
    assert contents(read(raw, "--time-unit", "h")) == EXPECTED
