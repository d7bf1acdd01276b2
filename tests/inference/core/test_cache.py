"""Compiled code on disk: when it is used, and when it must not be."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import coclust_ppl as cc
from coclust_ppl.inference.common import dirichlet, variational
from coclust_ppl.inference.core import cache, compiling, driver

FIT = """
import json, sys, jax, coclust_ppl as cc
compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **x: compiled.extend([x.get("fun_name")] * ("backend_compile" in event))
)
fit = cc.{}.fit(cc.datasets.planted_blocks(shape={}, n_clusters=(2, 3)), progress=False)
assert jax.config.values == before
print(json.dumps([compiled, fit.trace.iloc[-1].tolist()]))
"""


@pytest.fixture
def folder(tmp_path):
    # Not the usual fixture, which turns the cache off.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COCLUST_CACHE", str(tmp_path))
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        patch.delenv(cache.LIMIT, raising=False)
        # What comes from JAX's own cache cannot be kept, and what goes into it depends on timing.
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        yield tmp_path / "compiled"
        jax.config.update("jax_enable_compilation_cache", True)
        compilation_cache.reset_cache()


def in_new_process(model="BCC(2, 3)", shape=(40, 45), **environment):
    command = [sys.executable, "-W", "error", "-c", FIT.format(model, shape)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def log_priors(x):
    """Through a new table of executables, as in a new process."""
    return compiling.jit(dirichlet.log_prior)(x)


@pytest.mark.integration
def test_a_second_process_compiles_nothing_for_a_similar_matrix(folder):
    assert in_new_process()[0]
    assert not in_new_process(shape=(38, 47))[0]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["BCC(2, 3)", "DPCC()"])
def test_answers_do_not_depend_on_the_cache(folder, model):
    _, answer = in_new_process(model, **{cache.LIMIT: "0"})
    assert not folder.exists()
    with ThreadPoolExecutor() as pool:
        assert [x[1] for x in pool.map(in_new_process, [model] * 2)] == [answer] * 2
    files = set(folder.iterdir())
    assert in_new_process(model)[1] == answer
    in_new_process(model, (38, 47))
    assert set(folder.iterdir()) == files
    for path in files:
        path.write_bytes(path.read_bytes()[:-9] + b"damaged!!")
    assert in_new_process(model)[1] == answer


@pytest.mark.slow
def test_code_from_jaxs_own_cache_is_not_kept_without_its_functions(folder, tmp_path):
    both = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    _, answer = in_new_process(**both)
    shutil.rmtree(folder)
    assert in_new_process(**both)[1] == in_new_process()[1] == answer


@pytest.mark.slow
def test_a_changed_source_is_compiled_again(folder, tmp_path):
    shutil.copytree(Path(cc.__file__).parent, tmp_path / "copy" / "coclust_ppl")
    copy = {"PYTHONPATH": str(tmp_path / "copy"), "PYTHONSAFEPATH": "1"}
    _, answer = in_new_process(**copy)
    source = tmp_path / "copy/coclust_ppl/inference/common/dirichlet.py"
    source.write_text(source.read_text().replace("NEWTON_STEPS = 3", "NEWTON_STEPS = 0"))
    assert in_new_process(**copy)[1] != answer


NEAR_THE_LIMIT = """
import coclust_ppl as cc
from coclust_ppl.inference.core import compiling
def fit(size):
    data = cc.datasets.planted_blocks(shape=(size, size), n_clusters=(2, 3))
    return cc.BCC(2, 3).fit(data, progress=False).trace, compiling.cache.free_maps()
(first, roomy), (_, crowded) = fit(40), fit(150)
assert fit(40)[1] < roomy - 100
compiling.SPARE_MAPS = (roomy + crowded) / 2
again, free = fit(40)
assert free > compiling.SPARE_MAPS and again.equals(first), (roomy, crowded, free)
"""


@pytest.mark.integration
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_fit_drops_compiled_code_before_the_memory_maps_run_out(folder):
    done = subprocess.run([sys.executable, "-c", NEAR_THE_LIMIT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("damage", [b"", b"x" * 100, "another's"])
def test_a_damaged_file_is_replaced(folder, damage):
    x = np.float32([0.5, 2])
    expected = log_priors(x)
    (path,) = folder.iterdir()
    if isinstance(damage, str):
        log_priors(x[:1])
        damage = next(p for p in folder.iterdir() if p != path).read_bytes()
    path.write_bytes(damage)
    assert log_priors(x) == expected
    assert path.read_bytes() != damage


def test_a_folder_that_cannot_be_used_costs_time_only(folder):
    folder.write_text("a file in the way")
    assert log_priors(np.float32([1])) == pytest.approx(np.log(4) - 2)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(folder):
    cache.write("key", b"code")
    assert cache.read("key") == b"code"
    folder.chmod(0o777)
    assert cache.read("key") is None


def test_what_was_used_longest_ago_makes_way(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(cache.LIMIT, "1")
        for age, key in enumerate("ab"):
            cache.write(key, bytes(400_000))
            os.utime(cache._path(key), (age, age))
        cache.read("a")
        cache.write("c", bytes(400_000))
        assert [cache.read(key) is not None for key in "abc"] == [True, False, True]
        patch.setenv(cache.LIMIT, "lots")
        with pytest.raises(cc.InputError, match="COCLUST_COMPILED_MB must be"):
            cc.BCC(1, 1).fit(np.eye(3), progress=False)


def test_results_of_kept_code_have_jaxs_usual_types(folder):
    x = np.array([0.5, 2])
    for _ in ("compiled", "loaded"):
        result = log_priors(x)
        assert jax.typeof(result) == jax.typeof(jax.numpy.zeros(result.shape))
    assert list(folder.iterdir())


def test_keys_from_kept_code_have_jaxs_own_generator(folder):
    for _ in ("compiled", "loaded"):
        key, _ = compiling.jit(driver._keys.__wrapped__)(np.uint32(3), np.uint32(1))
        assert key.dtype._impl is jax.random.key(0).dtype._impl
    assert list(folder.iterdir())


def test_precision_and_settings_have_their_own_code(folder):
    x = np.array([0.5, 2])
    assert log_priors(x).dtype == np.float32
    with jax.enable_x64(True):
        assert log_priors(x).dtype == np.float64
    blocks = [
        variational.Blocks(cc.families.Categorical(levels=levels, concentration=1.0), np.ones(2))
        for levels in ([1, 2], [1, 3])
    ]
    assert len({compiling._describe(jax.tree.structure(each)) for each in blocks}) == 2


def test_a_users_own_code_is_never_kept(folder):
    @dataclasses.dataclass(frozen=True)
    class Own(cc.families.Bernoulli):
        pass

    natural = compiling.jit(variational.expected_natural.__wrapped__)
    natural(variational.Blocks(Own(1.0, 1.0), np.ones(2)))
    assert not list(folder.glob("*"))
    natural(variational.Blocks(cc.families.Bernoulli(1.0, 1.0), np.ones((17, 2))))
    assert list(folder.glob("*"))


def test_numba_code_follows_what_it_imports():
    found = cache._imported("coclust_ppl.inference.dpcc.moves", set())
    expected = "inference.common.marginals", "inference.core.numba_cache", "models._bcc_rbc"
    assert {f"coclust_ppl.{name}" for name in expected} <= found
