"""koopjax against diffrax, heyoka and SciPy at equal measured error, in float64.

    python -m experiments.benchmark [--cases weak satellite ...]

docs/performance.md gives the method. A full run rewrites its tables and its figure, and the table
in the README. Run nothing else meanwhile.
"""

import argparse
import math
import platform

import jax

from experiments import fit_speed, peers
from experiments.benchmark import contest, report, small
from experiments.benchmark.cases import CASES
from experiments.common import CORES, publish


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    names = parser.parse_args().cases
    jax.config.update("jax_enable_x64", True)
    results, whole = {name: contest.measure(CASES[name]) for name in names}, names == list(CASES)
    ours, theirs = small.one_state()
    print(f"one state: {report.seconds(ours)}, and SciPy {report.seconds(theirs)}")
    fit = fit_speed.speed() if whole and peers.installed("diffrax", "optimistix") else math.nan
    device = jax.devices()[0].device_kind
    print(f"{device}, {CORES} cores, {platform.machine()}, jax {jax.__version__}\n")
    tables = {
        "settings": report.settings(results),
        "kernels": report.kernels(results, small.product_rate()),
        "jitted": report.jitted(results),
        "calls": report.calls(results),
        "targets": report.targets(results, fit, theirs / ours),
    }
    for name, table in tables.items():
        publish("performance.md" if whole else None, name, table)
    if whole:
        publish("../README.md", "headline", report.headline(results))
        report.draw(results)


if __name__ == "__main__":
    main()
