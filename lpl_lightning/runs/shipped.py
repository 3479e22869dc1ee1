"""The configs that come with the package. ``lpl --help`` lists them, so nothing slow is imported here."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_IN_A_WHEEL = _PACKAGE / "configs"
_IN_A_CHECKOUT = _PACKAGE.parent / "configs"
SHIPPED = _IN_A_WHEEL if _IN_A_WHEEL.is_dir() else _IN_A_CHECKOUT


def shipped_names() -> list[str]:
    return sorted(path.relative_to(SHIPPED).with_suffix("").as_posix() for path in SHIPPED.rglob("*.yaml"))
