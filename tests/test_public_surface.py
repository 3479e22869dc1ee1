"""What was released stays. Later code may add names, and keyword-only arguments that have defaults."""

import importlib
import json
from pathlib import Path

import pytest

from tests.support import public_surface as surface

RECORDS = sorted(Path(__file__).with_name("fixtures").joinpath("releases").glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def split(words):
    """Return the parameters that have a position, and the others."""
    rest = {word for word in words if word.startswith("**")}
    words = [word for word in words if word not in rest]
    star = words.index("*") if "*" in words else len(words)
    return words[:star], rest | set(words[star + 1 :])


def still_fits(released, current):
    if released is None:
        return True
    if current is None:
        return False
    old_positional, old_named = split(released)
    new_positional, new_named = split(current)
    added_are_optional = all("=" in word or word.startswith("**") for word in new_named - old_named)
    return old_positional == new_positional and old_named <= new_named and added_are_optional


@pytest.mark.parametrize(
    ("current", "fits"),
    [
        ("a b=1 * c=2", True),
        ("a b=1 * d=None c=2", True),
        ("a b=1 * c=2 d", False),
        ("a b=1 d=0 * c=2", False),
        ("a b=2 * c=2", False),
        ("x b=1 * c=2", False),
        ("a b=1", False),
    ],
)
def test_the_rule_allows_only_optional_keywords(current, fits):
    assert still_fits(["a", "b=1", "*", "c=2"], current.split()) == fits


def test_names_are_still_exported(release):
    assert release["exported"].keys() - set(surface.exported_names()) == set()


def test_files_import_under_their_released_paths(release):
    for name in release.get("files", ()):
        assert importlib.import_module(name).__name__.startswith("lpl_lightning")


def test_signatures_are_kept(release):
    broken = []
    for name, released in release["signatures"].items():
        try:
            current = surface.parameters(surface.look_up(name))
        except AttributeError:
            broken.append(f"{name} is gone")
            continue
        if not still_fits(released, current):
            broken.append(f"{name} took {released} and now takes {current}")
    assert not broken, "\n".join(broken)


def test_classes_are_stored_under_the_same_names(release):
    assert release.get("stored_names", {}).items() <= surface.stored_names().items()


def test_flags_are_kept(release):
    for command, flags in release["flags"].items():
        assert set(flags) <= set(surface.flags(command)), command


def test_configs_keep_their_meaning(release):
    assert {name: surface.meaning(name) for name in release["configs"]} == release["configs"]


def test_overlays_keep_their_meaning(release):
    for recipe, released in release["overlays"].items():
        assert {overlay: surface.digest(surface.meaning(recipe, overlay)) for overlay in released} == released, recipe
