"""Compiled code is kept on disk, is never stale, and never uses up the process's memory maps."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quiet_fit, small_matrix
from own import Exponential

import coclust_ppl as cc
from coclust_ppl.inference.core import compiling

NOTEBOOK = """
import json, os, pathlib, sys, time
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance()

def run(code):
    shell.run_cell(code).raise_error()

run("%load_ext autoreload\\n%autoreload 2\\nimport numpy as np, coclust_ppl as cc")
source = pathlib.Path(sys.modules["coclust_ppl.models.families.poisson"].__file__)
first, elbos = source.read_text(), []
for action in sys.argv[1:]:
    if action == "fit":
        run("fit = cc.BCC(1, 1, 'poisson').fit(np.eye(4), 'cavi', 0, 1, 2, False, start='random')")
        elbos.append(shell.user_ns["fit"].trace.iloc[-1, 0])
    else:
        less = " - 7" * (action == "edit")
        source.write_text(first.replace("(rate) - prior", "(rate) - prior" + less))
        os.utime(source, (time.time() + len(elbos) + 1,) * 2)
print(json.dumps(elbos))
"""
SMALL_PROGRAM = """
import jax, numpyro
{}
from coclust_ppl.inference.core import compiling
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.numpy.ones(2)
compiling.refresh("a problem", False)
jax.jit(lambda x: 3 * x)(1.0)
print(jax.config.jax_compilation_cache_dir, any("cache_hits" in x for x in events))
"""


def in_new_process(code, *args, **environment):
    usual = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-c", code, *args],
        env=usual | {name: str(x) for name, x in environment.items()},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.splitlines()[-1]


@pytest.mark.integration
def test_an_edit_in_a_notebook_counts_until_it_is_undone(tmp_path):
    shutil.copytree(Path(cc.__file__).parent, tmp_path / "copy" / "coclust_ppl")
    where = {"PYTHONPATH": tmp_path / "copy", "PYTHONSAFEPATH": 1, "COCLUST_CACHE": tmp_path}
    where |= {"PYTHONDONTWRITEBYTECODE": 1, "IPYTHONDIR": tmp_path}
    (edited,) = json.loads(in_new_process(NOTEBOOK, "edit", "fit", "undo", **where))
    assert list((tmp_path / "jax").glob("*-cache"))
    later = json.loads(in_new_process(NOTEBOOK, "fit", "edit", "fit", "undo", **where))
    assert later == pytest.approx([edited + 7, edited])


OFFSET = 0.0


@dataclass(frozen=True)
class ReadsAGlobal(Exponential):
    def log_marginal(self, stats):
        return super().log_marginal(stats) + OFFSET


def test_a_global_that_a_users_family_reads_is_read_again(monkeypatch):
    def elbo():
        model = cc.BCC(1, 1, ReadsAGlobal())
        return quiet_fit(model, 1 + np.eye(4), chains=1, steps=2, start="random").trace.iloc[-1, 0]

    before = elbo()
    monkeypatch.setitem(globals(), "OFFSET", 5.0)
    assert elbo() == pytest.approx(before + 5)


@pytest.mark.integration
def test_code_is_kept_with_several_host_devices(tmp_path):
    code = SMALL_PROGRAM.format("numpyro.set_host_device_count(4)")
    found = [in_new_process(code, COCLUST_CACHE=tmp_path) for _ in range(2)]
    assert found == [f"{tmp_path / 'jax'} {hit}" for hit in (False, True)]


@pytest.mark.integration
def test_the_users_own_cache_is_left_alone(tmp_path):
    own = {"COCLUST_CACHE": tmp_path, "JAX_COMPILATION_CACHE_DIR": tmp_path / "own"}
    assert in_new_process(SMALL_PROGRAM.format(""), **own).startswith(f"{tmp_path / 'own'} ")
    assert not (tmp_path / "jax").exists()


def test_a_folder_that_is_unusable_unsafe_or_unwanted_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("COCLUST_CACHE", str(tmp_path))
    assert compiling.code_folder("jax") == tmp_path / "jax"
    (tmp_path / "file").write_text("in the way")
    assert compiling.code_folder("file") is None
    (tmp_path / "jax").chmod(0o777)
    assert os.name != "posix" or compiling.code_folder("jax") is None
    monkeypatch.setenv(compiling.LIMIT, "0")
    assert compiling.code_folder("numba") is None
    monkeypatch.setenv(compiling.LIMIT, "lots")
    with pytest.raises(cc.InputError, match="COCLUST_COMPILED_MB must be"):
        compiling.code_folder("jax")


def test_code_is_dropped_after_many_problems_and_not_before():
    traced = []
    function = jax.jit(lambda x: traced.append(x) or x)
    compiling.refresh("first", users_code=True)
    for problem in [*range(compiling.MOST_PROBLEMS - 1), "first", 0]:
        compiling.refresh(problem, users_code=False)
        function(1.0)
    assert len(traced) == 1
    compiling.refresh("one more", users_code=False)
    function(1.0)
    assert len(traced) == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_hundred_fits_of_different_shapes_keep_few_memory_maps():
    most = 0
    for i in range(100):
        quiet_fit(
            cc.BCC(2, 2 + i % 5), small_matrix("gaussian", (12 + 9 * i, 9)), chains=1, steps=2
        )
        most = max(most, Path("/proc/self/maps").read_text().count("\n"))
    assert most < 30_000


def splits_work(jit):
    """Whether XLA shares a long sum's operations among threads."""
    x = jax.ShapeDtypeStruct((2000, 2000), np.float32)
    program = jit(lambda x: jnp.sin(x[::-1]) + jnp.cumsum(x[0])).lower(x).compile().as_text()
    return '"outer_dimension_partitions":["' in program


@pytest.mark.parametrize("rejected", [{}, {"xla_no_such_option": 1}], ids=["all", "one rejected"])
def test_the_memory_guard_has_its_effect(monkeypatch, rejected):
    if len(os.sched_getaffinity(0)) < 2 if sys.platform == "linux" else os.cpu_count() < 2:
        pytest.skip("XLA splits nothing on one core")
    monkeypatch.setattr(compiling, "HASTY", compiling.HASTY | rejected)
    assert splits_work(jax.jit), "XLA has changed: see whether ONE_THREAD is still needed"
    assert not splits_work(lambda function: compiling.jitted(function, (), np.zeros(1)))
