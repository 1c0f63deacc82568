import csv
import json
import math

import pytest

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
