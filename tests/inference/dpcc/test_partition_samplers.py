"""Every sampler of partitions against its joint distribution, and the same test on a planted fault.

The fault is a likelihood raised to the power 1 / 0.7. It shows only where labels are in doubt, so
the matrices have many rows and columns, with a few entries each.
"""

import functools
from typing import Any, NamedTuple

import pytest
from helpers import FAMILIES, broken, overconfident

import coclust_ppl as cc
from coclust_ppl._zoo import dpcc, lbm, mpcc
from coclust_ppl.inference.dpcc.collapsed import CollapsedGibbs, Consensus


class Case(NamedTuple):
    """``kernel`` is its module in the zoo, and its name there."""

    model: Any
    kernel: tuple[str, str]
    replicates: int
    steps: int
    sampler: str | None = None


COLLAPSED, BLOCKED = ("dpcc", "CollapsedGibbs"), ("dpcc", "DpGibbs")
MIXED = cc.families.ByColumn({0: "gaussian", 1: "poisson"}, "bernoulli")
CASES = {
    "DPCC collapsed": Case(cc.DPCC("gaussian", max_clusters=24), COLLAPSED, 300, 1),
    "DPCC blocked": Case(
        cc.DPCC(FAMILIES["categorical"], max_clusters=24), BLOCKED, 100, 8, "blocked"
    ),
    "DPCC negative binomial": Case(cc.DPCC("negative-binomial", max_clusters=24), COLLAPSED, 60, 1),
    "DPCC mixed types": Case(cc.DPCC(MIXED, max_clusters=24), COLLAPSED, 60, 1),
    "DPCCE": Case(cc.DPCCE(), ("ensemble_methods", "Consensus"), 100, 1),
    "LBM": Case(
        cc.LBM(3, 2, "bernoulli", concentration=(0.5, 2)), ("lbm", "CollapsedGibbs"), 100, 1
    ),
    "MPCC collapsed": Case(cc.MPCC("poisson"), ("mpcc", "CollapsedJump"), 100, 4),
    "MPCC jumps": Case(cc.MPCC("poisson", max_blocks=64), ("mpcc", "ReversibleJump"), 100, 8),
    "MPCCE": Case(cc.MPCCE(), ("mpcc", "CollapsedJump"), 100, 4),
}
MOVES = {
    "scans": {"proposals": 0},
    "allocated": {"scans": 0, "launched": 0.0},
    "launched": {"scans": 0, "launched": 1.0},
}


def geweke(case, monkeypatch):
    if case.kernel[1] == "ReversibleJump":
        monkeypatch.setattr(mpcc, "MOST_CELLS", 0)
    options = {"sampler": case.sampler} if case.sampler else {}
    sizes = {"replicates": case.replicates, "steps": case.steps, "missing": 0.9}
    return cc.testing.geweke(case.model, case.model.methods[0], (40, 30), **sizes, **options)


@pytest.mark.sampler
@pytest.mark.parametrize("name", CASES)
def test_joint_distribution(name, monkeypatch):
    result = geweke(CASES[name], monkeypatch)
    assert result.ok, result


@pytest.mark.sampler
@pytest.mark.parametrize("name", CASES)
def test_it_fails_on_an_overconfident_kernel(name, monkeypatch):
    monkeypatch.setattr(Consensus, "tempers", "likelihood")
    broken(monkeypatch, *CASES[name].kernel, overconfident)
    result = geweke(CASES[name], monkeypatch)
    assert result.z_scores.abs().max() > result.threshold, result


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["collapsed", "blocked"])
@pytest.mark.parametrize("family", ["gaussian", "categorical", "degree-corrected"])
def test_dpcc_with_more_families_and_replicates(family, sampler):
    model = cc.DPCC(FAMILIES[family])
    result = cc.testing.geweke(model, "gibbs", (4, 4), replicates=1000, sampler=sampler)
    assert result.ok, result


@pytest.mark.slow
@pytest.mark.parametrize("moves", MOVES.values(), ids=MOVES)
@pytest.mark.parametrize(
    ("zoo", "model"), [(dpcc, cc.DPCC()), (lbm, cc.LBM(3, 2))], ids=["DPCC", "LBM"]
)
def test_each_collapsed_move(zoo, model, moves, monkeypatch):
    monkeypatch.setattr(zoo, "CollapsedGibbs", functools.partial(CollapsedGibbs, **moves))
    result = cc.testing.geweke(model, "gibbs", (6, 5), replicates=1000, steps=2)
    assert result.ok, result
