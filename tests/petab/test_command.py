import csv
import json
import math
import pickle

import libsbml
import pytest

import koopjax as kj
from koopjax._cli.main import main


def test_the_command_fits_a_problem(build, capsys):
    table, picture = build.folder / "fit.csv", build.folder / "fit.png"
    assert main(["fit", str(build.write()), "--json", f"--out={table}", f"--plot={picture}"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["params"] == pytest.approx({"k": math.log(3 / 2)}, rel=1e-3)
    assert summary["nll"] == pytest.approx(math.log(2 * math.pi) / 2, abs=1e-6)
    (row,) = csv.DictReader(table.read_text().splitlines())
    assert row["observable"] == "y" and float(row["fit"]) == pytest.approx(2, rel=1e-3)
    assert picture.stat().st_size


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["data.csv"], "Leave data.csv out"),
        (["--start", "0"], "Leave --start out"),
        (["--profile", "K"], "not an estimated parameter"),
    ],
)
def test_what_does_not_apply_is_refused(build, capsys, flags, words):
    assert main(["fit", str(build.write()), *flags]) == 1
    assert words in capsys.readouterr().err


def test_equally_good_optima_are_reported_and_pickled(build, capsys):
    build.decay.getKineticLaw().setMath(libsbml.parseL3Formula("cell * k * k * A"))
    heading = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
    observables = "observableId|observableFormula|noiseFormula\ny|A|0.01"
    path = build.write(parameters=f"{heading}\nk|lin|-2|2|0.5|1", observables=observables)
    table, k = build.folder / "fit.csv", math.sqrt(math.log(3 / 2))
    assert main(["fit", str(path), "--starts=5", "--json", f"--out={table}"]) == 0
    optima = json.loads(capsys.readouterr().out)["optima"]
    assert sorted(each["params"]["k"] for each in optima) == pytest.approx([-k, k], rel=1e-3)
    assert all(list(each["params"]) == ["k"] for each in optima)
    (row,) = csv.DictReader(table.read_text().splitlines())
    assert float(row["fit_2"]) == pytest.approx(2, rel=1e-3)
    found = kj.petab.load(path).fit(starts=5)
    assert "optima disagree on k" in str(found) and f"{-k:.4f}"[:-1] in str(found)
    assert str(pickle.loads(pickle.dumps(found)).optima[1]) == str(found.optima[1])
