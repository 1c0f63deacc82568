import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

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
