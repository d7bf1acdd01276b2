"""Interruptions, checkpoints, and what must hold from one process to another."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit, small_matrix

import coclust_ppl as cc
from coclust_ppl import _util
from coclust_ppl.inference.core import driver

X = small_matrix("categorical")
MODEL = cc.BCC(2, 3)
pytestmark = [
    pytest.mark.integration,
    pytest.mark.filterwarnings(
        "ignore::coclust_ppl.ConvergenceWarning", "ignore::coclust_ppl.CollapseWarning"
    ),
]
PRELUDE = """
import sys, warnings
warnings.simplefilter("ignore")
sys.path.insert(0, sys.argv[1])
import coclust_ppl as cc
from helpers import small_matrix
"""


def python(code, *args, **kwargs):
    command = [sys.executable, "-c", PRELUDE + code, Path(__file__).parents[1], *map(str, args)]
    return subprocess.Popen(command, text=True, **kwargs)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.trace, other.trace, check_exact=True)
    np.testing.assert_array_equal(one.log_prob(X), other.log_prob(X))


@pytest.mark.parametrize("step", [32, 96], ids=["in the warm-up", "after it"])
def test_an_interrupted_fit_is_usable_and_finishes(step, monkeypatch):
    options, advance = {"method": "gibbs", "chains": 2, "steps": 100, "warmup": 64}, driver._round

    def interrupted(kernel, seed, chain, state, first, *rest):
        if first == step:
            raise KeyboardInterrupt
        return advance(kernel, seed, chain, state, first, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(driver, "_round", interrupted)
        fit = MODEL.fit(X, progress=False, **options)
    assert f"interrupted; it holds the first {step} steps" in repr(fit)
    assert fit.score(X)["perplexity"] < 3
    assert_same(fit.resume(progress=False), quiet_fit(MODEL, X, **options))


def test_a_checkpoint_survives_a_kill(tmp_path):
    path = tmp_path / "run"
    code = """
sys.modules["ipywidgets"] = None
x = small_matrix("categorical")
cc.BCC(2, 3).fit(x, "gibbs", 0, 2, 10**9, warmup=8, checkpoint=sys.argv[2])
"""
    with (tmp_path / "bar").open("w") as bar, python(code, path, stderr=bar) as process:
        try:
            sizes = set()
            while len(sizes) < 2:
                assert process.poll() is None
                sizes |= {path.stat().st_size} if path.exists() else set()
                time.sleep(0.05)
        finally:
            process.kill()
    assert "steps" in (tmp_path / "bar").read_text()

    kept = cc.load(path)
    assert "interrupted" in repr(kept)
    # This also shows that another process, with the same seed, took the very same steps.
    options = {"method": "gibbs", "chains": 2, "steps": len(kept.trace) + 10, "warmup": 8}
    whole = quiet_fit(MODEL, X, **options)
    assert_same(kept.resume(10, progress=False), whole)
    assert_same(quiet_fit(MODEL, X, checkpoint=path, **options), whole)
    assert_same(cc.load(path), whole)


def test_a_checkpoint_never_overwrites_other_work(tmp_path):
    path = tmp_path / "run"
    first = quiet_fit(MODEL, X, "cavi-tied", checkpoint=path)
    assert_same(quiet_fit(MODEL, X, "cavi-tied", checkpoint=path), first)
    held = path.read_bytes()
    for cause, call in {
        "data": lambda: MODEL.fit(X[::-1], "cavi-tied", checkpoint=path),
        "model": lambda: cc.BCC(2, 2).fit(X, "cavi-tied", checkpoint=path),
        "seed": lambda: MODEL.fit(X, "cavi-tied", 1, checkpoint=path),
        "options": lambda: MODEL.fit(X, "cavi-tied", start="random", checkpoint=path),
        "already past": lambda: MODEL.fit(X, "cavi-tied", steps=1, checkpoint=path),
    }.items():
        with pytest.raises(cc.InputError, match=cause):
            call()
    assert path.read_bytes() == held
    path.write_text("my notes")
    with pytest.raises(cc.InputError, match="not a fit saved"):
        MODEL.fit(X, checkpoint=path)
    assert path.read_text() == "my notes"


@pytest.mark.parametrize(
    "model",
    [MODEL, cc.RBC(2, 3), cc.BOSC(), cc.DPCC(), cc.MPCC(), cc.DPCCE(), cc.MPCCE(), cc.AdditiveCC()],
    ids=repr,
)
def test_too_much_work_is_refused_before_it_starts(model, monkeypatch, compilations):
    monkeypatch.setattr(_util, "memory_limit", lambda: 1000)
    with pytest.raises(cc.InputError, match=r"needs about [\d.]+ GB.*fewer"):
        model.fit(X)
    assert compilations == []


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is read from /proc")
def test_a_real_memory_cap_is_respected():
    code = """
import resource, scipy.sparse
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
try:
    cc.AdditiveCC().fit(cc.Matrix.from_sparse(scipy.sparse.eye_array(4000), "zero"))
except cc.InputError as error:
    print(error)
"""
    with python(code, stdout=subprocess.PIPE) as process:
        assert "and this process can have" in process.stdout.read()
