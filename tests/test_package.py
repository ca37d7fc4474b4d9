"""The package as a whole: its layers, its imports, its public signatures and its wheel."""

import ast
import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "torch_eoplus"
LAYERS = [
    {"arguments", "errors", "findings", "progress", "storage", "summary"},
    {"numerics"},
    {"problem", "projections"},
    {"influence"},
    {"moments"},
    {"methods"},
    {"fit"},
    {"correction", "corrector", "released_pickles"},
    {"baselines", "check_device", "contextual", "lightning", "metrics", "plots"},
]
PUBLIC = [
    "",
    ".baselines",
    ".contextual",
    ".lightning",
    ".metrics",
    ".plots",
    ".projections",
]
# How the layers call each other, which users have no need of.
INTERNAL = {
    "estimator",
    "full_when_small",
    "member",
    "moment",
    "options",
    "rehearse",
    "split",
    "split_share",
    "terms",
}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("torch_eoplus."))


def test_imports_point_down():
    height = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in imported_parts(path):
            assert height[other] <= height[own], f"{path} imports {other}"
            assert (own, other) != ("moments", "influence"), f"{path} knows of solvers"


def test_the_subjects_of_problem_import_in_one_order():
    order = ["data", "model", "losses"]
    for index, subject in enumerate(order):
        for path in (PACKAGE / "problem" / subject).rglob("*.py"):
            imported = set(re.findall(r"from torch_eoplus\.problem\.(\w+)", path.read_text()))
            assert imported <= set(order[: index + 1]), f"{path} imports {imported}"


def signatures():
    def line(name, function):
        parameters = inspect.signature(function).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        return re.sub(r" at 0x\w+", "", f"{name}{inspect.Signature(bare)}")

    for suffix in PUBLIC:
        module = importlib.import_module(f"torch_eoplus{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"eo{suffix}.{name}"
            if inspect.isfunction(value):
                yield line(path, value)
            if not inspect.isclass(value):
                continue
            own = [c for c in value.__mro__ if c.__module__.startswith("torch_eoplus")]
            members = {
                key for cls in own for key in vars(cls) if not key.startswith("_")
            } - INTERNAL
            yield line(path, value.__init__) if any("__init__" in vars(c) for c in own) else path
            for key in sorted(members):
                member = getattr(value, key)
                yield (
                    line(f"{path}.{key}", member) if inspect.isroutine(member) else f"{path}.{key}"
                )


def test_public_signatures_are_pinned():
    """A released line of public_api.txt may gain optional arguments, and may never lose any."""
    pinned = (ROOT / "tests" / "public_api.txt").read_text().splitlines()
    assert sorted(signatures()) == pinned


WITHOUT_EXTRAS = """
import importlib, sys
extras = ["lightning", "pytorch_lightning", "torchmetrics", "matplotlib", "sklearn", "pandas"]
sys.modules.update(dict.fromkeys(extras))
import torch, torch_eoplus as eo, torch_eoplus.baselines
from torch_eoplus.contextual import Tree, WeightedCorrector
assert eo.__file__.startswith(sys.argv[1]), eo.__file__
exec(sys.argv[2])
for feature in ("lightning", "metrics", "plots", "trees"):
    try:
        if feature == "trees":
            WeightedCorrector(eo.PinballLoss(0.5), Tree()).fit(torch.randn(50, 2), torch.randn(50))
        else:
            importlib.import_module("torch_eoplus." + feature)
    except ImportError as error:
        assert isinstance(error, eo.EOPlusError) and f"[{feature}]" in str(error), error
    else:
        raise AssertionError(feature)
"""


@pytest.fixture
def unpacked_wheel(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(PACKAGE, source / "torch_eoplus", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    return tmp_path / "site"


def test_the_wheel_runs_the_readme_example_without_extras(unpacked_wheel):
    assert (unpacked_wheel / "torch_eoplus" / "py.typed").exists()
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS, str(unpacked_wheel), example],
        cwd=unpacked_wheel.parent,
        env={**os.environ, "PYTHONPATH": str(unpacked_wheel)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert "Correction: improves" in result.stdout
