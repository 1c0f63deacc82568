import gc
import os
import subprocess
import sys
import textwrap
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers' idle threads would spin.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share one GPU.

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import koopjax as kj
from koopjax import _compiling
from koopjax._solving.integrating import sharing

# Most of the suite's time is compiling, and these flags cut it to a fraction. The tests on newer
# releases keep XLA's defaults: it aborts on a flag that it does not know.
QUICK_COMPILING = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",  # The other core is busy with its own tests.
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_llvm_enable_alias_scope_metadata=false",
    "--xla_llvm_enable_noalias_metadata=false",
    "--xla_llvm_enable_invariant_load_metadata=false",
)
OWN_OPTIONS = _compiling._OPTIONS
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILING))
    # koopjax asks for a level of its own, which would override the flag. Subprocesses keep it.
    _compiling._OPTIONS = tuple(o for o in OWN_OPTIONS if "optimization" not in o[0])
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")  # Keep the command out of the home folder.
gc.set_threshold(100_000)  # JAX keeps millions of objects, and each full collection visits all.

jax.config.update("jax_enable_x64", os.environ.get("JAX_ENABLE_X64", "1") == "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not ours to distribute."""
    from experiments.common import data_folder

    folder = data_folder()
    if not folder.is_dir():
        pytest.skip("public data not found: set KOOPJAX_DATA to its folder (see docs/data.md)")
    return Path(folder)


@pytest.fixture
def optimised(monkeypatch):
    """Compiles plain calls as they are for users, for a test that depends on the last digit."""
    monkeypatch.setattr(_compiling, "_OPTIONS", OWN_OPTIONS)


@pytest.fixture
def cpu():
    """Makes the CPU the default device, for a test of what only happens there."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def host_bytes(monkeypatch):
    """A list that gains the size of each JAX array that is read, even if a CPU needs no copy."""
    sizes = []

    def counting(convert):
        def counted(value, *rest, **options):
            sizes.extend(a.nbytes for a in jax.tree.leaves(value) if isinstance(a, jax.Array))
            return convert(value, *rest, **options)

        return counted

    for module, name in [(np, "asarray"), (np, "array"), (np, "vdot"), (jax, "device_get")]:
        monkeypatch.setattr(module, name, counting(getattr(module, name)))
    return sizes


@pytest.fixture(scope="session")
def python():
    """Runs a script in a process of its own, with some environment variables, for its output."""
    root = Path(__file__).resolve().parent.parent

    def run(script, *arguments, **variables):
        environment = os.environ | {"PYTHONPATH": str(root), "JAX_ENABLE_X64": "1"} | variables
        command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=220)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    return run


@pytest.fixture(scope="session")
def flow():
    """One polynomial, on both sides of t0."""
    box = [-0.6, -0.5], [0.7, 0.6]
    return kj.flow_map(kj.systems.duffing, *box, [3.0, -1.0, 0.0, 5.0], {"eps": 0.1}, tol=1e-9)


@pytest.fixture(scope="session")
def chained():
    """A horizon too long for one polynomial, on one side of t0."""
    box = [-1.0, -1.0], [1.0, 1.0]
    found = kj.flow_map(kj.systems.duffing, *box, [22.0, -1.0, 0.5, 9.0], {"eps": 1.0}, tol=1e-6)
    assert "chain of" in repr(found)
    return found


@pytest.fixture
def methods_run(monkeypatch):
    """A list that gains an entry for each plain call of the integrator: whether it is implicit."""
    methods, runs = [], sharing._runs
    monkeypatch.setattr(
        sharing, "_runs", lambda stiff, *a: methods.append(stiff) or runs(stiff, *a)
    )
    return methods
