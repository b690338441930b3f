import gc
import os
import shutil
import tempfile
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pytest
import xla_modes

os.environ["XLA_FLAGS"] = xla_modes.BASE_FLAGS
matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler reads these, and they slow the lowering
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Compiled code goes to a scratch folder. The workers inherit it, and the command finds it as its own cache."""
    if not hasattr(config, "workerinput"):
        os.environ["XDG_CACHE_HOME"] = scratch = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(scratch, ignore_errors=True))
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.path.join(os.environ["XDG_CACHE_HOME"], "jaxsym")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through every imported module
    gc.set_threshold(50_000)  # tracing makes many objects, and few cycles


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("spot") and not shutil.which("ltl2tgba"):
        pytest.skip("needs Spot")
    xla_modes.use(bool(item.get_closest_marker("unoptimised") and not item.get_closest_marker("optimised")))


@pytest.fixture(scope="session")
def reference():
    """The folder of reference results, or None where it is absent."""
    folder = Path(os.environ.get("JAXSYM_REFERENCE", Path(__file__).parents[2] / "shared" / "reference"))
    return folder if folder.is_dir() else None


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """Thousands of live compiled programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
