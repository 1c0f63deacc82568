"""PEtab's test suite, and published problems: their likelihoods, and fits from nearby guesses.

    python -m experiments.petab [suite] [picture] [NAME ...]

With no arguments it runs everything, and rewrites the table in docs/petab.md.
"""

import contextlib
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import yaml

import koopjax as kj
from experiments.common import ROOT, data_folder, in_fresh_process, publish

NOMINAL = {
    "Armistead": -301.916,
    "Bachmann": -418.406,
    "Beer": -58622.915,
    "Blasi": -642.827,
    "Boehm": 138.222,
    "Brannmark": 141.889,
    "Elowitz": -63.203,
    "Liu": 723.357,
    "SalazarCavazos": 367.188,
    "Schwen": 943.999,
    "Sneyd": -319.792,
    "Zheng": -278.334,
}
"""Minus the log-likelihood at the nominal values: from AMICI, libroadrunner or SciPy."""

FITTED = sorted(NOMINAL.keys() - {"Bachmann", "Beer"})  # Those take minutes: name them to run them.
CASES = range(1, 21)
STARTS = 8  # For a problem whose first search ends above the nominal cost.
CLOSE = 0.1  # In the cost, to count as the nominal optimum.


def case_of_suite(data: Path, case: int) -> tuple[Path, float]:
    """The problem's file, and its log-likelihood."""
    stem = data / "petab" / "test_suite" / f"{case:04}" / f"_{case:04}"
    return Path(f"{stem}.yaml"), yaml.safe_load(Path(f"{stem}_solution.yaml").read_text())["llh"]


def published(data: Path, name: str) -> Path:
    (path,) = (data / "petab" / "collection").glob(f"{name}_*/{name}_*.yaml")
    return path


def check_suite() -> None:
    cases = [case_of_suite(data_folder(), case) for case in CASES]
    errors = [abs(float(kj.petab.load(path).nll()) + llh) for path, llh in cases]
    print(f"{len(cases)} cases of the suite: the largest error in llh is {np.max(errors):.1e}")
    assert np.max(errors) < 1e-3


def draw_picture() -> None:
    """By the page's own code."""
    page, folder = (
        (ROOT / "docs" / "petab.md").read_text("utf-8"),
        published(data_folder(), "Boehm").parent.resolve(),
    )
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(folder, folder.name)
        exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), {})
        shutil.copy("boehm.png", ROOT / "docs" / "figures" / "petab.png")


def measure(name: str) -> list[str]:
    """A row of the table. The guess is each nominal value times `1.5 ** U(-1, 1)`."""
    jax.config.update("jax_enable_x64", True)
    problem, rng = kj.petab.load(published(data_folder(), name)), np.random.default_rng(0)
    guess = {key: value * 1.5 ** rng.uniform(-1, 1) for key, value in problem.nominal.items()}
    start = time.process_time()
    found = problem.fit(guess)
    seconds = time.process_time() - start
    nominal = float(problem.nll())
    assert abs(nominal - NOMINAL[name]) < 0.01, f"{name} gives {nominal}"
    if not found.converged or 2 * (found.nll - nominal) > CLOSE:
        found = problem.fit(guess, starts=STARTS)
    sizes = len(problem.nominal), np.shape(found.x0)[-1], len(problem.runs)
    outcome = "yes" if found.converged else "no"
    outcome += f", with `starts={STARTS}`" if len(found.starts) > 1 else ""
    row = [name, *map(str, sizes), f"{nominal:.3f}", f"{found.nll:.3f}", outcome, f"{seconds:.0f}"]
    print(*row, found.message, flush=True)
    return row


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    if not names or "suite" in names:
        check_suite()
    if not names or "picture" in names:
        draw_picture()
    chosen = [name for name in names or FITTED if name not in ("suite", "picture")]
    header = ["Problem", "Unknowns", "States", "Runs", "Nominal `nll`", "Fitted `nll`"]
    header += ["Converged", "First fit, CPU s"]
    rows = [in_fresh_process(measure, name) for name in chosen]
    if rows:
        publish(None if names else "petab.md", "petab", [header, *rows])


if __name__ == "__main__":
    main(sys.argv[1:])
