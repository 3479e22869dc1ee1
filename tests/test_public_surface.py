"""What was released stays. Later code may add names, and keyword-only arguments that have defaults."""

import json
from pathlib import Path

import pytest

from tests.support import public_surface as surface

RELEASED = json.loads(Path(__file__).with_name("fixtures").joinpath("releases", "0.1.0.json").read_text())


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


def test_names_are_still_exported():
    assert RELEASED["exported"].keys() - set(surface.exported_names()) == set()


def test_signatures_are_kept():
    broken = []
    for name, released in RELEASED["signatures"].items():
        try:
            current = surface.parameters(surface.look_up(name))
        except AttributeError:
            broken.append(f"{name} is gone")
            continue
        if not still_fits(released, current):
            broken.append(f"{name} took {released} and now takes {current}")
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_are_kept(command):
    assert set(RELEASED["flags"][command]) <= set(surface.flags(command))


def test_configs_keep_their_meaning():
    assert {name: surface.meaning(name) for name in RELEASED["configs"]} == RELEASED["configs"]


@pytest.mark.parametrize("recipe", RELEASED["overlays"])
def test_overlays_keep_their_meaning(recipe):
    released = RELEASED["overlays"][recipe]
    assert {overlay: surface.digest(surface.meaning(recipe, overlay)) for overlay in released} == released
