"""Imports point up the layout's order, never in a circle, and released paths still import."""

import ast
import importlib
from graphlib import TopologicalSorter

import pytest

from lpl_lightning._moved import NEW_PATHS
from tests.support.training import ROOT

COLLECTION = [
    *("utilities", "functional", "perturbations", "losses", "metrics", "networks", "decisions", "data"),
    *("checkpoints", "callbacks", "training", "modules"),
]
TOOL = ["readers", "features", "tuning", "selection", "estimators", "prediction", "export", "runs", "report"]
TOOL += ["labelling", "cli"]
ORDER = COLLECTION + TOOL
# A path leads to the readers, and tuning= to the tuning. Each is imported only then.
DOORS = {"data": "readers", "modules": "tuning"}
ENTRANCES = ("lpl_lightning", "lpl_lightning.__main__")


@pytest.fixture(scope="module")
def imports():
    """Each module's imports, also those inside functions and those for type checking."""
    paths = {}
    for path in (ROOT / "lpl_lightning").rglob("*.py"):
        paths[".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")] = path
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, path
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {member if member in paths else node.module for member in members}
    return found


def place(module):
    """The files that stand beside the packages may use only the first two of them."""
    package = module.split(".")[1]
    return ORDER.index(package) if package in ORDER else 1


def is_door(name, used):
    return name not in ENTRANCES and used.startswith(f"lpl_lightning.{DOORS.get(name.partition('.')[2].split('.')[0])}")


def test_every_package_has_a_place():
    assert {path.parent.name for path in (ROOT / "lpl_lightning").glob("*/__init__.py")} <= set(ORDER)


def test_no_import_points_down(imports):
    ours = [(name, used) for name in imports.keys() - ENTRANCES for used in imports[name] & imports.keys()]
    down = [(name, used) for name, used in ours if used in ENTRANCES or place(used) > place(name)]
    assert [(name, used) for name, used in down if not is_door(name, used)] == []


def test_no_files_import_in_a_circle(imports):
    imports = {name: {used for used in imports[name] if not is_door(name, used)} for name in imports}
    order = list(TopologicalSorter(imports).static_order())  # raises an error that names the circle
    assert set(imports) <= set(order)


def test_nothing_before_the_data_imports_lightning(imports):
    plain = [name for name in imports if name.count(".") > 1 and 0 < place(name) < ORDER.index("data")]
    assert [name for name in plain if any(used.split(".")[0] == "lightning" for used in imports[name])] == []


def test_moved_files_import_under_their_released_paths():
    for old, new in NEW_PATHS.items():
        assert importlib.import_module(f"lpl_lightning.{old}") is importlib.import_module(f"lpl_lightning.{new}")
