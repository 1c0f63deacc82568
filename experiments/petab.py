"""PEtab's test suite, and published problems: their likelihoods, fits, and times beside a peer.

    python -m experiments.petab [suite] [picture] [fits] [times] [NAME ...]

With no arguments it runs everything, and rewrites the tables in docs/petab.md. Names pick problems,
and their tables are only printed. Each guess is the nominal values times `1.5 ** U(-1, 1)`.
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
from experiments import peers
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

# Bachmann's fit is the longest, and is left out only to keep this script short. Name it to run it.
FITTED = sorted(NOMINAL.keys() - {"Bachmann"})
TIMED = ["Bachmann", "Beer", "Boehm", "Brannmark", "SalazarCavazos", "Zheng"]
PARTS = ["suite", "picture", "fits", "times"]
PEER_TOLERANCES = 1e-8, 1e-6  # It is timed at the quicker of those that reach our optimum.
PEER_SECONDS = 30  # Or as long as our first call, if that is longer.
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


def posed(name: str):
    jax.config.update("jax_enable_x64", True)
    problem, rng = kj.petab.load(published(data_folder(), name)), np.random.default_rng(0)
    guess = {key: value * 1.5 ** rng.uniform(-1, 1) for key, value in problem.nominal.items()}
    return problem, guess


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def fitted(name: str) -> list[str]:
    """A row of the table of fits, with the noise estimated."""
    problem, guess = posed(name)
    found, seconds = timed(problem.fit, guess)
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


def raced(name: str) -> list[str]:
    """A row of the table of times, with the noise held at its nominal values."""
    from experiments.roadrunner_fit import Peer

    path, (problem, guess) = published(data_folder(), name), posed(name)
    judge = Peer(path, 1e-10)
    free = {key: value for key, value in guess.items() if key not in judge.noise_parameters}
    held = sorted(guess.keys() - free.keys())
    (found, first), (_, later) = (timed(problem.fit, free, fixed=held) for _ in range(2))
    assert found.converged, found.message
    ours = judge.squares({key: float(found.params[key]) for key in free})
    tries, limit = [], max(PEER_SECONDS, first)
    for tolerance in PEER_TOLERANCES:
        peer, loading = timed(Peer, path, tolerance)
        best, seconds = timed(peer.fit, free, ours + CLOSE, limit)
        tries.append((max(best - ours, CLOSE), seconds, loading))
        limit = seconds if best <= ours + CLOSE else limit
    gap, seconds, loading = min(tries)
    theirs = [f"{loading + seconds:.1f}", f"{seconds:.1f}"]
    row = [
        name,
        f"{first:.1f}",
        f"{later:.1f}",
        *theirs,
        "yes" if gap <= CLOSE else f"{gap:.3g} above",
    ]
    print(*row, tries, flush=True)
    return row


def check_event() -> None:
    """Liu's dose is an event. Its likelihood is compared at the guess too."""
    from experiments.roadrunner_fit import Peer

    (problem, guess), peer = posed("Liu"), Peer(published(data_folder(), "Liu"), 1e-10)
    for params in (problem.nominal, guess):
        ours, theirs = float(problem.nll(params)), peer.nll(params)
        print(f"Liu: nll {ours:.5f}, and {theirs:.5f} by libroadrunner")
        assert abs(ours - theirs) < 1e-3


def main(words: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    names = [word for word in words if word not in PARTS]
    if unknown := sorted(set(names) - NOMINAL.keys()):
        sys.exit(f"{unknown[0]} is none of {PARTS} or {list(NOMINAL)}")
    parts = set(words) - set(names) or (["fits", "times"] if names else PARTS)
    page, has_peer = None if names else "petab.md", peers.installed("roadrunner")
    if "suite" in parts:
        check_suite()
    if "suite" in parts and has_peer:
        check_event()
    if "picture" in parts:
        draw_picture()
    if "fits" in parts:
        header = ["Problem", "Unknowns", "States", "Runs", "Nominal `nll`", "Fitted `nll`"]
        header += ["Converged", "First fit, s"]
        rows = [in_fresh_process(fitted, name) for name in names or FITTED]
        publish(page, "petab", [header, *rows])
    if "times" in parts and has_peer:
        header = ["Problem", "First", "Later", "Peer, first", "Peer, later", "Same optimum"]
        rows = [in_fresh_process(raced, name) for name in TIMED if name in (names or TIMED)]
        publish(page, "petab times", [header, *rows])


if __name__ == "__main__":
    main(sys.argv[1:])
