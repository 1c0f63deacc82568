import csv
import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopjax._cli.commands.output import csv_rows, text_cell
from koopjax._cli.messages import Mistake
from koopjax._cli.tables.cells.numerals import read_numbers
from koopjax._cli.tables.files.opening import read_table
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.times import likely_time
from koopjax._cli.tables.table import Reading

CLEAN = "t,x,v\n0,1.5,-2\n0.5,1250.25,0.125\n1,3,4\n"
VALUES = [[0, 1.5, -2], [0.5, 1250.25, 0.125], [1, 3, 4]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read_columns(content, names=("x", "v"), **options):
    """The time and the named columns, side by side."""
    with open("d.csv", "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    columns = ColumnPool(read_table("d.csv", names, Reading(**options)))
    found = columns.match(names, {}, keep_time=True)
    values = columns.table.numbers([likely_time(columns), *found.values()])
    return np.column_stack(list(values.values()))


def headed(header):
    return CLEAN.replace("t,x,v", header)


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": headed("t (µs),x (°C),v").encode("cp1252"),
    "cp932": ("測定結果の一覧表\n" + CLEAN).encode("cp932"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": headed("t [s],x,v").replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "fortran": CLEAN.replace("1.5", "0.15D+01"),
    "typographic minus": CLEAN.replace("-", "−"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": 'x and v, over t\n"unclosed\n\nx,metres\nrate,10\n,,\n' + CLEAN,
    "comments": "# v, x\n" + CLEAN.replace("1,3,4", '#0.7,9,9\n% a,"b\n1,3,4 # last, good'),
    "commented header": "# Results\n# " + CLEAN,
    "units": headed("Time [s], X (m), v / m s^-1"),
    "units with a line break": headed('t,"x\n(m)",v'),
    "units row": headed("t,x,v\ns,m,1/s"),
    "a unit for another column": headed("t,x,v,w\n,,,mM"),
    "group row": ",state,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "short rows": headed("t,x,v,notes").replace("-2", '-2,"a,\nb"'),
    "a cell of three lines": headed("t,x,v,notes").replace("-2", '-2,"a\n5 vials, 3\n""b"""'),
    "a first cell of two lines": "id,t,x,v\n" + re.sub("(?m)^(?=.)", '"a\nb",', CLEAN[6:]),
    **{
        f"no-break space in {page}": EUROPEAN.replace("1250", "1\u00a0250").encode(page)
        for page in ("cp850", "cp437", "cp866", "cp1252", "mac_roman")
    },
    "dash in mac_roman": CLEAN.replace("-", "–").encode("mac_roman"),
    "summary rows": CLEAN + "Total,1254.75,2.125\nMean:,418.25,0.7\n",
    "a summary with a time": "id,t,x,v\n" + re.sub("(?m)^(?=.)", "a,", CLEAN[6:]) + "Sum,1.5,9,9",
    "footnote": CLEAN + "Source: our own measurements\n",
    "repeated header": CLEAN.replace("1,3,4", "t,x,v\n1,3,4"),
    "markdown": "| t | x | v |\n|---|---|---|\n" + re.sub("(?m)^(?=.)|,|(?<=.)$", "|", CLEAN[6:]),
    "other order and an index": ",V,x,age\n0,-2,1.5,0\n1,0.125,1250.25,0.5\n2,4,3,1\n",
    "labels that look like comments": "id,t,x,v\n" + re.sub("(?m)^(?=.)", "#1,", CLEAN[6:]),
}


@pytest.mark.quick
@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them(form):
    np.testing.assert_array_equal(read_columns(SAME[form]), VALUES)


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", "NaN", "#N/A", "-"])
def test_missing_values(cell):
    np.testing.assert_array_equal(read_columns(f"x,t\n{cell},0\n2,1\n"), [[0, np.nan], [1, 2]])


@pytest.mark.parametrize(
    ("name", "encoding"), [("ε", "cp1253"), ("заяц", "cp1251"), ("größe", "cp850"), ("兎", "cp932")]
)
def test_the_model_s_names_reveal_the_code_page(name, encoding):
    content = headed(f"t,{name},v").encode(encoding)
    np.testing.assert_array_equal(read_columns(content, [name, "v"]), VALUES)


def test_letter_case_decides_only_when_it_must():
    np.testing.assert_array_equal(read_columns("s,t,S\n1,0,2\n", ["S", "s"]), [[0, 2, 1]])
    np.testing.assert_array_equal(read_columns("T,t\n300,0\n", ["T"]), [[0, 300]])
    np.testing.assert_array_equal(read_columns("t,x\n0,1\n", ["T", "x"]), [[0, 1]])
    np.testing.assert_array_equal(read_columns("time,t\n0,300\n", ["T"]), [[0, 300]])


def test_a_derivative_is_not_a_unit():
    np.testing.assert_array_equal(read_columns("t,x/dt,v\n0,1,2\n"), [[0, 2]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;x\n0;1.250\n1;2.500\n", "line 2, column 'x': '1.250' could be 1.25 or 1250"),
        ("t\tx\n0\t1,250\n", "--decimal"),
        ("t;x\n0,5;1.250\n", "--decimal"),
        ("t;x\n0,5;1,5\n1;2.5\n", "line 3, column 'x': '2.5' needs a decimal point"),
        ("t,x\n0,1\n1,2,5\n", "line 3: '1,2,5' has 3 cells"),
        ("t,x,v\n0,1,2\n1,3\n", "line 3: '1,3' has 2 cells"),
        ("t x v\n0 1 2\n1   3\n2 1 1", "line 3"),
        ("t,x\n0,1\n\n1,2O\n", "line 4, column 'x': '2O' is not a number"),
        ("x,t\n1,0\n#DIV/0!,1\n", "line 3, column 'x'"),
        ("t,x\n0,1_0\n", "not a number"),
        ("t,x\n0,1\n1,10²\n", "not a number"),
        ("t,x\n0,inf\n", "not a number"),
        ("t,x\n0,1e999\n", "too large"),
        ("t,x\n1,2020-01-01\n", "column 'x': '2020-01-01' is not a number. Only a time"),
        ("t,x\n0,#DIV/0!\n1,2\n", "line 2, column 'x': '#DIV/0!' is not a number. It is a"),
        ('t,x,note\n0,1,"oops\n1,2\n2,3\n', "line 2: a quotation mark"),
        ('t,x,note\n0,1,"oops\n1,2\n2,3,5"\n', "line 2: a quotation mark"),
        ('t,x,note\n0,1,"oops\n1,\n', "line 2: a quotation mark"),
        ('t,x,note\n0,1,"oops\n' + "1,2\n" * 300, "line 2: a quotation mark"),
        ('t,x,"note\n0,1\n1,2,a"\n2,3,b\n', "line 1: a quotation mark"),
        ('t,x,note\n0,1,"\n1,2,"\n2,3,ok\n', "line 2: a quotation mark"),
        ("t,x,x\n0,1,2\n", "columns 2 ('x') and 3 ('x')"),
        ("t,x (raw),x (smooth)\n0,1,2\n", "could each be 'x'"),
        ("year,day,x\n0,1,2\n", "--time"),
        ("a,b,x\n0,1,2\n1,2,3\n", "--time"),
        ("a,x\n5,1\n2,2\n3,3\n", "--time"),
        ("id,x\n1,1\n2,2\n", "--time"),
        ("0,1,2\n1,2,3\n", "names the columns"),
        ("t,xx,w\n0,1,2\n", "--column 'x=xx'"),
        ("t,x,v\n", "no rows"),
        ("\n \n", "empty"),
        (b"PK\x03\x04rest", "workbook"),
        (bytes(range(256)) * 3, "not a text file"),
        (CLEAN.encode("utf-16")[:-1], "line 4: the bytes"),
    ],
    ids=lambda text: repr(text[:24]),
)
def test_doubtful_files_are_refused(read, content, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        read(content)


def test_options_settle_the_doubt():
    assert read_columns("t;x\n0;1.250\n", decimal=".")[0, 1] == 1.25
    assert read_columns("t;x\n0;1.250\n", decimal=",")[0, 1] == 1250
    assert read_columns("t,λ\n0,1\n".encode("iso8859-7"), ["λ"], encoding="greek")[0, 1] == 1


@given(
    st.lists(st.floats(-1e9, 1e9), max_size=6),
    st.sampled_from(["{!r}", "{:.3f}", "{:,.3f}", "{:,.0f}", "{:.4E}"]),
    st.booleans(),
)
def test_numbers_are_read_rightly_or_not_at_all(values, layout, european):
    cells = [layout.format(value) for value in [*values, 0.25]]
    expected = [float(cell.replace(",", "")) for cell in cells]
    if european:
        cells = [cell.translate(str.maketrans(".,", ",.")) for cell in cells]
    try:
        found = read_numbers(cells, ";" if european else ",")
    except Mistake:
        assert layout == "{:,.0f}"
    else:
        assert found.tolist() == expected


@given(st.lists(st.text(st.sampled_from("ab é,;\"'#%\t\n=|"), max_size=8), min_size=1, max_size=4))
def test_our_own_output_reads_back(labels):
    rows = (csv_rows([label], np.array([[i, 0.1 + i]])) for i, label in enumerate(labels))
    values = read_columns(b"label,t,x\n" + b"".join(rows))
    assert values.tolist() == [[i, 0.1 + i] for i in range(len(labels))]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", '="a","b"'])
def test_text_does_not_become_a_formula(text):
    assert next(csv.reader(io.StringIO(text_cell(text)))) == ["'" + text]


@pytest.mark.parametrize("text", ["-1.5", "+2e3", "a=b", 'say "hi", twice', "two\nlines"])
def test_other_text_is_kept(text):
    assert next(csv.reader(io.StringIO(text_cell(text)))) == [text]
