import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_configure(config):
    """Compiling is most of the tests' time, so their processes share a cache for this one run."""
    for name in ("JAX_COMPILATION_CACHE_DIR", "COCLUST_CACHE"):
        if name not in os.environ:
            folder = tempfile.TemporaryDirectory()
            config.add_cleanup(folder.cleanup)
            os.environ[name] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


@pytest.fixture(autouse=True)
def room_for_code():
    """As a fit does, for the tests that run kernels without one."""
    from coclust_ppl.inference.core import compiling

    compiling.make_room()


@pytest.fixture
def monkeypatch(monkeypatch):
    """Code that is traced under a patch must not be kept, nor kept code stand in for it."""
    from coclust_ppl.inference.core import compiling

    monkeypatch.setattr(compiling, "_may_keep", lambda leaves: False)
    return monkeypatch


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
