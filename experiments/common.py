"""What the experiments and the tests share: the data, an independent truth, and measuring."""

import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

ROOT = Path(__file__).resolve().parent.parent
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def data_folder() -> Path:
    """The folder of public data: `KOOPJAX_DATA`, or `shared/data` beside the checkout."""
    return Path(os.environ.get("KOOPJAX_DATA", ROOT.parent / "shared" / "data"))


def truth(f, x0, ts, params=None, *, t0=0.0, inputs=None, breaks=(), stiff=False) -> np.ndarray:
    """States `(..., T, m)` from SciPy's DOP853 at its tightest setting, or Radau if `stiff`.

    The integration restarts at every output time and at `breaks`, so nothing is interpolated.
    """
    x0, ts = np.asarray(x0, float), np.asarray(ts, float)
    m, host = x0.shape[-1], jax.devices("cpu")[0]  # An accelerator is slow for calls this small.

    @jax.jit
    def rate(t, flat):
        drive = () if inputs is None else (inputs(t),)
        each = jax.vmap(lambda x: jax.numpy.asarray(f(x, params, *drive)))
        return each(flat.reshape(-1, m)).ravel()

    options = {"method": "DOP853", "rtol": 3e-14}
    if stiff:
        blocks = scipy.sparse.block_diag([scipy.sparse.coo_array(np.ones((m, m)))] * (x0.size // m))
        options = {"method": "Radau", "rtol": 1e-12, "jac_sparsity": blocks}
    found = {t0: x0.ravel()}
    inside = [t for t in breaks if min(ts.min(), t0) < t < max(ts.max(), t0)]
    stops = np.unique(np.r_[ts, inside])
    atol = 1e-16 * np.broadcast_to(np.abs(x0).reshape(-1, m).max(0) + 1e-3, x0.shape).ravel()
    for side in (stops[stops > t0], stops[stops < t0][::-1]):
        for start, end in zip(np.r_[t0, side], side, strict=False):
            # A held input jumps at a break: stay strictly inside the interval.
            low, high = sorted((np.nextafter(start, end), np.nextafter(end, start)))
            with jax.default_device(host):
                run = solve_ivp(
                    lambda t, x, low=low, high=high: np.asarray(rate(min(max(t, low), high), x)),
                    (start, end),
                    found[start],
                    atol=atol,
                    **options,
                )
            found[end] = run.y[:, -1] if run.success else np.full(x0.size, np.nan)
    return np.stack([found[t].reshape(x0.shape) for t in ts], axis=-2)


def is_float32() -> bool:
    """Whether x64 is off, so that koopjax computes in float32."""
    return not jax.config.jax_enable_x64


def as_posed(tree):
    """The numbers as koopjax will round them, in float64, so that a truth has the same ones."""
    dtype = np.float32 if is_float32() else float
    return jax.tree.map(lambda a: np.asarray(a, dtype).astype(float), tree)


def save_figure(figure, name: str) -> None:
    """Write a figure for the docs."""
    path = ROOT / "docs" / "figures" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"wrote {path.relative_to(ROOT)}")


def publish(page: str | None, name: str, rows: list[list[str]]) -> None:
    """Print a table, and put it between the markers for `name` in a page of the docs."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(table)
    if page is not None:
        path = ROOT / "docs" / page
        start, end = f"<!-- table: {name} -->\n", "<!-- end of table -->"
        pattern = f"{re.escape(start)}.*?{end}"
        text = path.read_text(encoding="utf-8")
        path.write_text(re.sub(pattern, lambda _: start + table + end, text, flags=re.S), "utf-8")


def best_time(function, *arguments, seconds: float = 1.0) -> float:
    """The shortest of some calls: at least two, and about so many `seconds` after the first."""
    times = []
    while len(times) < 2 or (sum(times[1:]) < seconds and len(times) < 50):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return min(times)


def in_fresh_process(function, *arguments):
    """Call a function where nothing has been compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory() -> int:
    """The most bytes that this process has held, on the accelerator if it has one."""
    if jax.default_backend() != "cpu":
        return jax.devices()[0].memory_stats()["peak_bytes_in_use"]
    status = Path("/proc/self/status")
    if status.exists():  # Linux's `ru_maxrss` is inherited from the parent process.
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
