"""The examples run. A ``py`` block, unlike a ``python`` one, needs files or a cluster."""

import contextlib
import doctest
import inspect
import json
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import coclust_ppl as cc

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXECUTE = "import sys, nbclient, nbformat; nbclient.execute(nbformat.read(sys.argv[1], 4))"


def sources(path, kind):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == kind)


def prose(path):
    return sources(path, "markdown") if path in NOTEBOOKS else path.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.docs
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    if page.stem == "scanpy":
        for name in ("scanpy", "igraph"):
            pytest.importorskip(name, reason=f"{name} is installed under Python 3.12 or later")
    with contextlib.chdir(tmp_path):
        exec("\n".join(examples(page)), names := {"__name__": page.stem})
    if page.stem == "README":
        assert (
            cc.metrics.cluster_accuracy(names["penguins"]["species"], names["three"].row_labels)
            > 0.97
        )
        assert "agrees within Monte Carlo error" in list(names["comparison"].table["verdict"])
    plt.close("all")


def test_links_lead_somewhere():
    # `make docs` checks their anchors too.
    for page in PAGES + NOTEBOOKS:
        for target in re.findall(r"\]\(([^)#]+)", prose(page)):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.notebooks
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path):
    if "import scanpy" in sources(path, "code") and not find_spec("scanpy"):
        pytest.skip("scanpy is installed under Python 3.12 or later")
    # In a process of its own, since Jupyter's client leaves sockets for the collector.
    shutil.copy(path, tmp_path)
    subprocess.run([sys.executable, "-c", EXECUTE, path.name], cwd=tmp_path, check=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_with_clean_outputs(path):
    text = path.read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "image/png" in text
    assert not re.search(r'"output_type": "error"|site-packages|[" ]/(tmp|home|root|work)/', text)
    assert not re.search(r"warnings\b|%%capture", sources(path, "code"))


def test_every_model_is_in_a_notebook():
    code = "\n".join(sources(path, "code") for path in NOTEBOOKS)
    models = [name for name in cc.__all__ if hasattr(getattr(cc, name), "numpyro_model")]
    assert len(models) >= 9
    assert [name for name in models if f"cc.{name}(" not in code] == []


def test_the_manual_starts_as_the_readme_does():
    (start,) = re.findall(r"```py\n(.*?)```", prose(ROOT / "docs" / "choosing.md"), re.DOTALL)
    example = examples(ROOT / "README.md")[0]
    assert example.endswith(start)
    assert len(example.splitlines()) <= 10


@pytest.mark.docs
@pytest.mark.parametrize(
    "thing",
    [cc.metrics, cc.AdditiveCC, cc.BCC, cc.DPCC, cc.BOSC, cc.SBM, cc.ProfileCC, cc.cocluster],
    ids=lambda x: x.__name__,
)
def test_docstrings(thing):
    result = doctest.testmod(inspect.getmodule(thing))
    assert result.attempted > 0
    assert result.failed == 0
