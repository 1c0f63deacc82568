"""koopjax against diffrax, heyoka and SciPy at equal measured error, in float64.

    python -m experiments.benchmark [--cases weak satellite ...]

docs/performance.md gives the method. A full run rewrites its tables and its figure, and the table
in the README. On the oldest jax it rewrites only the table for that. Run nothing else meanwhile.
"""

import argparse
import platform

import jax

from experiments.benchmark import contest, report, small
from experiments.benchmark.cases import CASES
from experiments.common import CORES, publish

OLDEST_JAX = "0.10.2"


def show(results: dict) -> None:
    device = jax.devices()[0].device_kind
    print(f"{device}, {CORES} cores, {platform.machine()}, jax {jax.__version__}\n")
    is_whole, is_oldest = list(results) == list(CASES), jax.__version__ == OLDEST_JAX
    tables = {
        "settings": report.settings(results),
        "kernels": report.kernels(results, small.product_rate()),
        "jitted": report.jitted(results),
        "calls": report.calls(results),
        "extremes": report.extremes(results, small.one_state()),
    }
    for name, table in tables.items():
        publish("performance.md" if is_whole and not is_oldest else None, name, table)
    if is_whole and is_oldest:
        publish("performance.md", "oldest", report.oldest(results))
    elif is_whole:
        publish("../README.md", "headline", report.speeds(results, report.HEADLINE))
        report.draw(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    jax.config.update("jax_enable_x64", True)
    show({name: contest.measure(CASES[name]) for name in parser.parse_args().cases})


if __name__ == "__main__":
    main()
