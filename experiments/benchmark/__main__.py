"""koopjax against diffrax, heyoka and SciPy at equal measured error, in float64.

    python -m experiments.benchmark [--cases weak satellite gradient ...]

It runs on JAX's default device, and leaves out a peer that is not installed. docs/performance.md
gives the method. A full run on a CPU with both peers rewrites that page's tables and its figure,
and the table in the README. On the oldest jax it rewrites only the table for that. Any other run
only prints. Run nothing else meanwhile.
"""

import argparse
import os
import platform

import jax

from experiments import peers
from experiments.benchmark import contest, gradient, report, small
from experiments.benchmark.cases import CASES
from experiments.common import CORES, publish

OLDEST_JAX = "0.10.2"


def show(results: dict, timings: dict) -> None:
    device = jax.devices()[0].device_kind
    print(f"{device}, {CORES} cores, {platform.machine()}, jax {jax.__version__}\n")
    is_like_docs = jax.default_backend() == "cpu" and peers.installed("diffrax", "heyoka")
    is_whole = is_like_docs and list(results) == list(CASES) and bool(timings)
    is_oldest = jax.__version__ == OLDEST_JAX
    tables = {
        "settings": report.settings(results),
        "kernels": report.kernels(results, small.product_rate()),
        "jitted": report.jitted(results),
        "gradients": report.gradients(timings),
        "calls": report.calls(results),
        "extremes": report.extremes(results, small.one_state()),
    }
    for name, table in tables.items():
        publish("performance.md" if is_whole and not is_oldest else None, name, table)
    if is_whole and is_oldest:
        publish("performance.md", "oldest", report.oldest(results))
    elif is_whole:
        publish("../README.md", "headline", report.headline(results, timings))
        report.draw(results)


def main() -> None:
    parser, names = (
        argparse.ArgumentParser(description=__doc__.splitlines()[0]),
        [*CASES, "gradient"],
    )
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().cases
    # First calls are timed in further processes, which must find room on an accelerator too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    results = {name: contest.measure(CASES[name]) for name in chosen if name in CASES}
    show(results, gradient.measure() if "gradient" in chosen else {})


if __name__ == "__main__":
    main()
