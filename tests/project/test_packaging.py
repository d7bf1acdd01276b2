import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = "coclust_ppl", "models", "inference"
# In the order of docs/architecture.md. Public modules and each __init__ may import any.
FOLDERS = [
    "models.errors",
    "models.families",
    "models",
    "inference.core",
    "inference.structures",
    "inference.search",
    "inference.common",
    "inference",
    "_util",
    "_data",
    "_reading",
    "_storage",
    "_run",
    "_plots",
    "_results",
    "_zoo",
    "_evaluation",
]


def modules(layer):
    """The layer's files. os.walk does not follow the links from coclust_ppl to the other two."""
    return [
        Path(folder, name).relative_to(ROOT)
        for folder, _, names in os.walk(ROOT / layer)
        for name in names
        if name.endswith(".py")
    ]


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("layer", "allowed"),
    [
        ("models", ("coclust_ppl.models",)),
        ("inference", ("coclust_ppl.models", "coclust_ppl.inference")),
    ],
)
def test_imports_run_one_way(layer, allowed):
    found = [(path, name) for path in modules(layer) for name in imports(path)]
    assert found
    for path, name in found:
        assert not name.startswith(("pandas", "matplotlib", "tqdm")), (path, name)
        # The only files that these layers know are of their own compiled code.
        assert not name.startswith("pathlib") or path.name == "compiling.py", (path, name)
        assert name.startswith(allowed) or not name.startswith("coclust_ppl"), (path, name)


def own_imports():
    """What each module imports of the package, in functions and for typing too."""
    paths = {name_of(path): path for layer in LAYERS for path in modules(layer)}

    def module_of(name):
        return name if name in paths or "." not in name else module_of(name.rsplit(".", 1)[0])

    return {
        name: {module_of(x) for x in imports(path) if x.startswith("coclust_ppl")} - {name}
        for name, path in paths.items()
    }


def name_of(path):
    name = ".".join(path.with_suffix("").parts).removesuffix(".__init__")
    return name if name.startswith("coclust_ppl") else f"coclust_ppl.{name}"


def test_there_is_no_import_cycle():
    graph = own_imports()
    assert len(graph) > 80
    graphlib.TopologicalSorter(graph).prepare()


def test_a_folder_imports_only_those_before_it():
    def rank(name):
        name = name.removeprefix("coclust_ppl.") + "."
        return next((i for i, x in enumerate(FOLDERS) if re.match(rf"({x})\.", name)), None)

    for name, imported in own_imports().items():
        if rank(name) is None or (ROOT / name.replace(".", "/")).is_dir():
            continue
        for other in imported:
            assert rank(other) is None or rank(other) <= rank(name), (name, other)


def test_the_package_root_is_small():
    assert len([path for path in (ROOT / "coclust_ppl").iterdir() if path.is_file()]) <= 14


@pytest.mark.integration
def test_a_new_model_needs_only_its_own_files_an_export_and_a_package(tmp_path):
    source, own = copy_of_source(tmp_path), Path(__file__).parent / "new_model"
    shutil.copytree(own, source, dirs_exist_ok=True)
    with (source / "coclust_ppl" / "__init__.py").open("a") as exports:
        exports.write('from coclust_ppl._zoo.groups import Groups\n__all__ += ["Groups"]\n')
    settings, listed = source / "pyproject.toml", '    "coclust_ppl.inference",\n'
    settings.write_text(
        settings.read_text().replace(listed, f'{listed}"coclust_ppl.inference.groups",')
    )
    code = """
import numpy as np, pandas as pd, coclust_ppl as cc
from coclust_ppl._cli import main
model, groups = cc.Groups(), np.arange(12) % 2
x = np.random.default_rng(0).normal(4 * groups[:, None] - 2, 1, (12, 9))
model.fit(x, steps=100, progress=False).save("fit")
fit = cc.load("fit").resume(156, progress=False)
assert fit.model == model and fit.diagnose().ok and "warmup" in model.fit.__doc__
assert cc.metrics.cluster_accuracy(groups, fit.row_labels) == 1
assert cc.testing.geweke(model, "gibbs").ok
pd.DataFrame(x).add_prefix("c").to_csv("x.csv", index=False)
assert main(["fit", "x.csv", "--model", "groups", "--out", "out", "--quiet"]) == 0
"""
    environment = os.environ | {"PYTHONPATH": str(installed(source))}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)


def copy_of_source(folder):
    for layer in LAYERS:
        shutil.copytree(ROOT / layer, folder / "source" / layer, symlinks=True)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    return folder / "source"


def installed(source):
    """The folder into which its wheel is unpacked."""
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "-o",
        source.parent,
        source,
    ]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.parent.glob("*.whl"))) as wheel:
        wheel.extractall(source.parent / "site")
    return source.parent / "site"


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax, numpyro
before = dict(jax.config.values)
import coclust_ppl
assert not {"arviz", "matplotlib", "dask", "distributed"} & set(sys.modules)
assert before == {name: jax.config.values[name] for name in before}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("links", [True, False], ids=["with symlinks", "without"])
@pytest.mark.integration
def test_the_wheel_is_whole_and_works_elsewhere(tmp_path, links):
    source = copy_of_source(tmp_path)
    for layer in () if links else ("models", "inference"):
        (source / "coclust_ppl" / layer).unlink()
        (source / "coclust_ppl" / layer).write_text(f"../{layer}")
    site = installed(source)
    held = {path.relative_to(site) for path in site.rglob("*.py")}
    lower = ["coclust_ppl" / path for path in modules("models") + modules("inference")]
    assert held == {*modules("coclust_ppl"), *lower}

    code = "import coclust_ppl.inference.bcc.cavi as module; print(module.__file__)"
    environment = os.environ | {"PYTHONPATH": str(site)}
    found = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert Path(found.strip()).is_relative_to(site)
