import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

from coclust_ppl.inference.core import compiling

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--xla-level",
        choices=["0", "1"],
        help="LLVM's optimisation level where the library sets none; lower ones compile sooner",
    )


def pytest_configure(config):
    """Compiling is most of the tests' time, so their processes share a cache for this one run."""
    for name in ("JAX_COMPILATION_CACHE_DIR", "COCLUST_CACHE"):
        if name not in os.environ:
            folder = tempfile.TemporaryDirectory()
            config.add_cleanup(folder.cleanup)
            os.environ[name] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Workers inherit the environment.
    if (level := config.getoption("xla_level")) and not hasattr(config, "workerinput"):
        compile_sooner(level)


def compile_sooner(level):
    """XLA aborts on a flag that it does not know, so another process tries them first."""
    flags = f"--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level={level}"
    changed = {"XLA_FLAGS": f"{flags} {os.environ.get('XLA_FLAGS', '')}".strip()}
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(2)"]
    if subprocess.run(trial, env=os.environ | changed, capture_output=True).returncode:
        print(f"XLA rejects {flags}, so the tests will compile more slowly.")
    else:
        os.environ.update(changed)


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would visit every imported one too."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="module")
def room_for_code():
    """Tests that run kernels without a fit would use up the process's memory maps."""
    yield
    jax.clear_caches()


def pytest_collection_modifyitems(items):
    """The longest file goes first, so that the other process is not left idle at the end."""
    items.sort(key=lambda item: item.path.name != "test_zoo.py")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("COCLUST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real data: set COCLUST_DATA to the folder that holds ml-100k and the others")
    return Path(folder)


@pytest.fixture
def compilations():
    """The names of the functions that JAX compiles during a test."""
    names = []
    # Or the fits of earlier tests could bring forward the clearing of JAX's caches.
    compiling._problems.clear()

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield
