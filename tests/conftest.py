import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many objects, which Python would otherwise keep searching for cycles.
gc.set_threshold(100_000, 20, 20)
# The workers fill the cores, so BLAS's own threads would only spin. This too reaches the workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if jax.__version__.startswith("0.10."):
    # Its default code generator takes a third longer. `.ci/run` tests the kernels with that too.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_configure(config):
    """Share compiled kernels among workers, subprocesses and runs, until `--cache-clear`."""
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    if not hasattr(config, "cache"):
        # The command would otherwise write to the home folder.
        os.environ["JAXEPI_NO_CACHE"] = "1"
        return
    settings = {
        "jax_compilation_cache_dir": str(config.cache.mkdir("jax")),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The docstrings' examples compile many kernels, and cannot carry a mark of their own."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def outside_data():
    """Finds a folder of data that is not part of the project, or skips the test."""
    named = os.environ.get("JAXEPI_TEST_DATA")
    root = Path(named) if named else Path(__file__).parents[2] / "shared" / "data"
    if named and not root.is_dir():
        pytest.fail(f"JAXEPI_TEST_DATA names {root}, which is not a folder")

    def find(name):
        if not (root / name).is_dir():
            pytest.skip(f"JAXEPI_TEST_DATA has no {name}/: see docs/development.md")
        return root / name

    return find


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
