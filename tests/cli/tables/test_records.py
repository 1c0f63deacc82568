"""Dosing records, and censored cells."""

import re

import numpy as np
import pytest

from koopjax._cli.messages import Mistake

ONE = '[equations]\nx = "-k*x"\n[parameters]\nk = 1\n[time]\nunit = "h"\n'
TWO = '[equations]\ngut = "-gut"\nbody = "gut - body"\n'
SEEN = TWO + '[observations]\nconc = "body/2"\n'
HEADER = "ID,TIME,AMT,DV,EVID,MDV"
RECORDS = ("1,0,100,.", "1,1,.,9", "1,3,50,.")


def table(header, *rows):
    return "\n".join([header, *rows])


def doses(run):
    return [(round(time, 6), *rest) for time, *rest in run.doses]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (table(HEADER, "1,0,100,0,1,1", "1,1,0,9,0,0", "1,2,0,5,0,1", "1,3,50,7,1,1"), ""),
        (table("#ID TIME AMT DV", "1 0 100 .", "1 1 . 9", "1 3 50 0"), ""),
        (table("ID,TIME,AMT,DV,DOSE", "1,0,100,.,.", "1,1,.,9,100", "1,2,.,.,.", "1,3,50,.,."), ""),
        (table("id,time,amt,x", "1,0,100,", "1,1,,9", "1,3,50,"), ""),
        (table("ID,TIME,AMT,DV,EVID", "1,0,100,0,4", "1,1,0,9,0", "1,2,0,0,2", "1,3,50,0,1"), ""),
        (table("C,ID,TIME,AMT,DV", ".,1,0,100,.", ".,1,1,.,9", "Clot,1,2,.,5", ".,1,3,50,."), ""),
        (table("ID,TIME,AMT,DV,SS", "1,0,100,.,0", "1,1,.,9,.", "1,3,50,.,0"), "--column x=DV"),
        (table("ID,TIME,AMT,DV,SS,CMT", *(f"{r},0E+00,1E+00" for r in RECORDS)), ""),
        (table("ID,TIME,dose,x", "1,0,100,.", "1,1,.,9", "1,3,50,."), "--column AMT=dose"),
        (table("ID,TIME,AMT,DV", "1,08:00,100,.", "1,09:00,.,9", "1,11:00,50,."), ""),
    ],
)
def test_a_dose_is_a_dose_and_no_measurement(read, text, flags):
    (run,) = read(text, *flags.split(), model=ONE).runs
    assert (run.label, run.first, run.ts.tolist(), run.ys.tolist()) == ("1", 0, [1], [[9]])
    assert doses(run) == [(0, "x", 100, 0), (3, "x", 50, 0)]


def test_infusions_and_further_doses_follow_the_table_s_unit(read):
    text = table("ID,TIME (min),AMT,RATE,ADDL,II,DV", "1,60,90,3,2,720,.", "1,120,.,.,.,.,4")
    assert doses(read(text, model=ONE).runs[0]) == [(t, "x", 90, 0.5) for t in (1, 13, 25)]
    text = table("ID,TIME,AMT,DUR (min),DV", "1,0,90,30,.", "1,2,.,.,4")
    assert doses(read(text, model=ONE).runs[0]) == [(0, "x", 90, 0.5)]


def test_the_order_of_the_rows_tells_a_trough_from_a_peak(read):
    rows = (
        "1,0,5,.,2,4",
        "1,0,.,1,.,.",
        "1,4,.,2,.,.",
        "1,6,.,3,.,.",
        "1,6,5,.,.,.",
        "1,6,.,4,.,.",
    )
    (run,) = read(table("ID,TIME,AMT,DV,ADDL,II", *rows), model=ONE).runs
    given = np.array([dose.time for dose in run.doses])
    assert (run.ts[:, None] >= given).sum(1).tolist() == [1, 1, 2, 3]
    np.testing.assert_allclose(run.ts, [0, 4, 6, 6])


COMPARTMENTS = table("ID,TIME,AMT,DV,CMT", "1,0,9,.,1", "1,1,.,3,2", "1,2,4,.,2", "1,3,.,1,1")


def test_compartments_are_the_states_in_their_order(read):
    (run,) = read(COMPARTMENTS, model=TWO).runs
    assert [dose.state for dose in run.doses] == ["gut", "body"]
    np.testing.assert_array_equal(run.ys, [[np.nan, 3], [1, np.nan]])
    (run,) = read(COMPARTMENTS, "--dose", "body", "--column", "conc=2", model=SEEN).runs
    assert ({dose.state for dose in run.doses}, run.ys[:, 2].tolist()) == ({"body"}, [3])


@pytest.mark.parametrize(("model", "name"), [(TWO, "body"), (SEEN, "conc")])
def test_dv_is_the_observation_or_else_its_compartment(read, model, name):
    assert list(read(COMPARTMENTS.rpartition("\n")[0], model=model).measured) == [name]


@pytest.mark.parametrize("record", ["0,.,.,2,1", "0,.,.,3,1", "0,.,7,0,1", "0,.,.,0,0"])
def test_a_run_starts_at_its_first_record(read, record):
    (run,) = read(table(HEADER, f"1,{record}", "1,14,5,.,1,1", "1,15,.,3,0,0"), model=ONE).runs
    assert (run.first, run.ts.tolist()) == (0, [15])


def test_a_run_starts_at_the_dose_that_its_initial_state_stands_for(read):
    text = table("ID,TIME,DV,EVID", "1,-1,.,2", "1,0,.,1", "1,2,3,0")
    assert read(text, model=ONE + '[initial]\nx = "5*k"').runs[0].first == 0


def test_an_ignored_dose_is_still_no_measurement(read):
    (run,) = read(table("TIME,AMT,DV", "0,9,0", "1,0,5"), "--ignore", "AMT", model=ONE).runs
    assert (run.first, run.ts.tolist(), run.doses) == (0, [1], [])


@pytest.mark.parametrize("start", [0, 24])
@pytest.mark.parametrize("by_period", [False, True])
def test_a_reset_opens_another_run(read, start, by_period):
    rows = [
        row
        for t, event in ((0, 1), (start, 4))
        for i in (1, 2)
        for row in (f"{i},{t},5,.,{event},1", f"{i},{t + i},.,3,0,0")
    ]
    rows.sort(key=lambda row: 0 if by_period else row[0])
    runs = read(table(HEADER, *rows), model=ONE).runs
    assert {run.label: (run.first, run.ts.tolist(), len(run.doses)) for run in runs} == {
        f"{i} / {n}": (t, [t + i], 1) for i in (1, 2) for n, t in ((1, 0), (2, start))
    }


@pytest.mark.parametrize("default", ["0", ".", "", "1.0"])
@pytest.mark.parametrize(
    ("model", "other"), [(ONE, 1), (TWO, 1), (TWO.replace("body", "central"), 2)]
)
def test_a_measurement_without_a_compartment_is_of_the_default(read, default, model, other):
    cell = f"{other}.0" if default == "1.0" else default
    text = table("ID,TIME,AMT,DV,CMT", "1,0,9,.,1", f"1,1,.,3,{cell}", f"1,2,.,2,{other}")
    assert read(text, model=model).runs[0].ys[:, other - 1].tolist() == [3, 2]


@pytest.mark.parametrize(
    ("rows", "model", "message"),
    [
        (("ID,TIME,DV,CMT", "1,1,3,0", "1,2,2,2"), TWO, "--column 'body=2' --column 'body=0'"),
        (("ID,TIME,DV,CMT", "1,1,3,5", "1,2,2,2"), TWO, "for each CMT: 5 and 2"),
        (("ID,TIME,DV,DVID,CMT", "1,1,3,1,1", "1,2,2,1,2"), SEEN, "for each CMT: 1 and 2"),
        ((HEADER, "1,0,9,4,1,0", "1,1,.,3,0,0"), ONE, "by EVID this row is no measurement"),
        ((HEADER, "1,1,.,3,0,0", "1,.,.,.,3,1"), ONE, "the time is missing"),
        (("C,ID,TIME,DV", "X,1,1,3", "C,1,2,2"), ONE, "if this row is a comment"),
    ],
)
def test_no_record_is_passed_over(read, rows, model, message):
    with pytest.raises(Mistake, match=message):
        read(table(*rows), model=model)


def test_the_measurements_show_the_decimal_mark_of_the_amounts(read):
    text = table("TIME,AMT,DV", '0,"1,500",.', '1,.,"1,250.5"')
    assert doses(read(text, model=ONE).runs[0]) == [(0, "x", 1500, 0)]


def test_a_first_dose_with_a_word_for_its_time_is_no_row_of_units(read):
    with pytest.raises(Mistake, match="'start' is not a number"):
        read(table("ID,TIME,AMT,DV", "1,start,7,.", "1,1,.,3"), model=TWO + "[observations]\nc = 1")


def test_subjects_do_not_share_their_doses(read):
    with pytest.raises(Mistake, match="each other's doses"):
        read(table("ID,TIME,AMT,DV", "1,0,7,.", "2,0,7,.", "2,1,.,3"), "--one-run", model=ONE)


def test_a_parameter_keeps_a_column_amt(read):
    model = ONE.replace("k = 1", "k = 1\nAMT = 1") + '[initial]\nx = "AMT"'
    (run,) = read(table("ID,TIME,AMT,DV,EVID", "1,0,7,.,1", "1,1,.,3,0"), model=model).runs
    assert (run.known, run.doses) == ({"AMT": 7}, [])
    text = table("ID,TIME,AMT,DV", "1,0,7,.", "1,1,.,3", "1,2,7,.")
    assert len(read(text, model=model).runs[0].doses) == 2


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("AMT,SS,II", "9,1,12", "SS is not supported"),
        ("AMT,RATE", "9,-2", "column 'RATE': a rate or a duration that the model sets"),
        ("AMT,ADDL", "9,2", "Give it under II"),
        ("AMT,ADDL,II", "9,1.5,1", "whole number"),
        ("AMT,EVID", "9,0", "its EVID is not that of a dose"),
        ("AMT,EVID,CMT", ".,2,-2", "emptying a compartment"),
        ("AMT,CMT", ".,-1", "emptying a compartment"),
        ("AMT,EVID,CMT", ".,2,2", "switching on a compartment"),
        ("AMT,EVID", ".,1", "this dose has no amount"),
        ("AMT,RATE", "0,5", "RATE but no dose"),
        ("AMT,RATE,DUR", "9,3,1", "RATE gives another duration"),
        ("AMT,MDV", "9,7", "MDV must be"),
        ("AMT,ALAG1", "9,0.5", "a lag time is not applied"),
        ("AMT,F1", "9,0.5", "a bioavailability is not applied"),
        ("AMT,EVID", "9,7", "EVID must be"),
        ("DOSE,EVID", "9,1", "--column 'AMT=DOSE'"),
        ("AMT,CMT", "9,3", "'3' is not a state"),
        ("AMT", "-9", "negative"),
    ],
)
def test_what_would_not_be_done_is_refused_by_name(read, headings, cells, message):
    empty = ",." * len(cells.split(","))
    with pytest.raises(Mistake, match=re.escape(message)):
        read(table(f"ID,TIME,DV,{headings}", f"1,0,5{empty}", f"1,1,.,{cells}"), model=ONE)


@pytest.mark.parametrize(
    ("text", "model", "remedy"),
    [
        (table("ID,TIME,AMT,DV", "1,0,9,.", "1,1,.,3"), TWO, "--column body=DV"),
        (COMPARTMENTS, SEEN, "--column 'conc=2'"),
        (table("time,dose,x", "0,9,", "1,,5", "2,9,", "3,,3"), ONE, "--column 'AMT=dose'"),
        (table("time,amount,x", "0,9,", "1,,5", "2,9,", "3,,3"), ONE, "--column 'AMT=amount'"),
        (table("time,amt,x", "0,9,5", "1,,3"), ONE, "--ignore 'amt'"),
    ],
)
def test_open_records_name_an_option_that_works(read, text, model, remedy):
    with pytest.raises(Mistake, match=remedy):
        read(text, model=model)
    assert read(text, *remedy.replace("'", "").split(), model=model).runs[0].ys[-1, -1] == 3


@pytest.mark.parametrize(
    ("text", "flags", "flag"),
    [
        *((f"t;x\n0;9\n1;{cell}", "", 1) for cell in ("<0,05", "< 0,05", "≤0,05", "BLQ (<0,05)")),
        *((f"t;x\n0;9,0\n1;{c}", "--limit 0.05", 1) for c in ("BLQ", "<LOQ", "< lod", "n.d.")),
        ("t,x\n0,9\n1,>0.05", "", -1),
        ("t,remark,x\n0,,9\n1,<,0.05", "", 1),
        ("t,x\n0,9\n1,BQL", "--limit 3 --limit x=0.05", 1),
        ("t,x,LLOQ\n0,9,1\n1,BLQ,0.05", "", 1),
        ("t,name,value\n0,x,9\n1,x,<0.05", "", 1),
        ("ID,TIME,DV,CENS\n1,0,9,0\n1,1,0.05,1", "", 1),
        ("ID,TIME,DV,CENS\n1,0,9,0\n1,1,0.05,-1", "", -1),
        ("ID,TIME,DV,BLQ\n1,0,9,0\n1,1,0,1", "--limit 0.05", 1),
    ],
)
def test_a_censored_cell_holds_its_limit(read, text, flags, flag):
    (run,) = read(text, *flags.split(), model=ONE).runs
    assert (run.ys.tolist(), run.censored.tolist()) == ([[9], [0.05]], [[0], [flag]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,gut\n0,9\n1,<LOQ", "line 3, column 'gut': '<LOQ' is censored, but at what limit"),
        ("t,gut\n0,9\n1,>ULOQ", "like >100"),
        ("t,gut\n0,9\n<1,2", "Only a measurement may be censored"),
        ("t,gut,CENS\n0,9,2", "the flag must be"),
        ("t,gut,body,CENS\n0,9,2,1", "which measurement is censored"),
    ],
)
def test_a_limit_is_never_guessed(read, text, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        read(text, model=TWO)


def test_an_id_that_comes_again_is_not_pooled(read):
    text = table("STUDY,ID,TIME,AMT,DV", "1,1,0,9,.", "1,1,1,.,5", "2,1,0,4,.", "2,1,2,.,1")
    with pytest.raises(Mistake, match=r"line 4: this dose comes before.*--run 'ID' --run 'STUDY'"):
        read(text, model=ONE)
    assert len(read(text, "--run", "STUDY", "--run", "ID", model=ONE).runs) == 2
