"""What is public is documented."""

import inspect
import re

import pytest
from surface import parameters, public_things

import coclust_ppl as cc

MODELS = cc.BCC(2, 2), cc.BOSC(), cc.DPCC(), cc.DPCCE(), cc.MPCC(), cc.MPCCE(), cc.AdditiveCC()
# Results, which users never construct.
RESULTS = cc.Fit, cc.Matrix, cc.Average, cc.Comparison, cc.Diagnosis, cc.Selection


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_option_is_described_by_options_and_by_fits_docstring(model):
    table = model.options()
    assert len(table)
    assert all(table["description"])
    assert all(f"``{option}=" in model.fit.__doc__ for _, option in table.index)


def test_every_public_callable_documents_its_parameters():
    lacking = []
    for name, thing in public_things().items():
        if not (inspect.isfunction(thing) or inspect.isclass(thing) or isinstance(thing, property)):
            continue
        text = inspect.getdoc(thing) or ""
        sections = re.findall(r"(?s)(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|$)", text)
        heads = re.findall(r"(?m)^\S[^:\n]*", "\n".join(sections))
        listed = {word for head in heads for word in re.findall(r"\w+", head)}
        wanted = [] if thing in RESULTS or name == "fit.plot" else parameters(thing)
        lacking += [f"{name}: {p.name}" for p in wanted if p.name not in listed] + [name] * (
            not text
        )
    assert lacking == []
