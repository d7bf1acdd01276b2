import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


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
