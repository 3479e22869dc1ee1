"""Objects that remember their constructor arguments, so that a checkpoint can rebuild them from plain data."""

import importlib
import inspect
import os
import sys
from collections.abc import Iterator
from typing import Any, TypeVar

from lpl_lightning.utilities.messages import LPLError

Spec = dict[str, Any]
"""``{"class_path": ..., "init_args": {...}}``, as in a LightningCLI config."""

_P = TypeVar("_P", bound="Part")
_SUB_PACKAGES = ("callbacks", "data", "losses", "metrics", "modules", "networks", "perturbations", "tuning")
_OWN_PACKAGES = ("lpl_lightning", *(f"lpl_lightning.{name}" for name in _SUB_PACKAGES))


class Part:
    """Base of everything that can be injected: perturbations, losses, networks, schedules, readers and transforms."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls: type[_P], *args: Any, **kwargs: Any) -> _P:
        part = super().__new__(cls)
        object.__setattr__(part, "_arguments", (args, kwargs))
        return part

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Without this, help() and editors would show the catch-all signature of __new__.
        signature = inspect.signature(cls.__init__)
        without_self = list(signature.parameters.values())[1:]
        cls.__signature__ = signature.replace(parameters=without_self)  # type: ignore[attr-defined]


def with_inherited_arguments(cls: type[_P]) -> type[_P]:
    """Show, in a class's signature and docstring, the arguments that it hands on to its base or leaves to it."""
    base: Any = cls.__bases__[0]
    signature = inspect.signature(cls)
    own = {name: each for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD}
    inherited = [each for name, each in inspect.signature(base).parameters.items() if name not in own]
    cls.__signature__ = signature.replace(parameters=[*own.values(), *inherited])  # type: ignore[attr-defined]
    text, _, arguments = inspect.cleandoc(cls.__doc__ or "").partition("\n\nArgs:")
    described = base.__doc__ if "Args:" in base.__doc__ else base.__init__.__doc__
    cls.__doc__ = f"{text}\n\nArgs:{arguments}{inspect.cleandoc(described).partition('Args:')[2]}"
    return cls


class NotDescribableError(LPLError):
    """The value is neither plain data nor a :class:`Part` built from such."""


def name_after_package(package: str, public_package: str | None = None) -> None:
    """Give the classes that a package exports from elsewhere its name, or that of ``public_package``.

    Checkpoints, saved configs and pickles then hold a class's public path, wherever its file is.
    """
    namespace = vars(sys.modules[package])
    public_package = public_package or package
    for exported in map(namespace.get, namespace["__all__"]):
        if isinstance(exported, type) and not exported.__module__.startswith(public_package):
            exported.__module__ = public_package


def class_path(cls: type) -> str:
    """Name a class. Ours go by the package that exports them."""
    package = ".".join(cls.__module__.split(".")[:2])
    is_ours = package.startswith("lpl_lightning.")
    if is_ours and getattr(sys.modules.get(package), cls.__name__, None) is cls:
        return f"{package}.{cls.__qualname__}"
    return f"{cls.__module__}.{cls.__qualname__}"


def arguments_of(part: Part) -> dict[str, Any]:
    """Return the constructor arguments by name, with defaults filled in: a later default must not change them."""
    args, kwargs = part._arguments
    signature = inspect.signature(type(part).__init__)
    bound = signature.bind(part, *args, **kwargs)
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named.update(value)
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
        elif value:
            raise NotDescribableError(f"{type(part).__name__} was given unnamed arguments.")
    return named


def describe(value: Any) -> Any:
    """Turn a part, or a value that one was built from, into plain data."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Part):
        return {"class_path": class_path(type(value)), "init_args": describe(arguments_of(value))}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    raise NotDescribableError(f"{class_path(type(value))} cannot be stored as plain data.")


def flattened(name: str, described: Any) -> dict[str, Any]:
    """Return a description as hyperparameters: a part's class name, and each of its arguments under a dotted name.

    >>> flattened("loss", {"class_path": "a.Focal", "init_args": {"gamma": 2}})
    {'loss': 'Focal', 'loss.gamma': 2}
    """
    if isinstance(described, dict) and "class_path" in described:
        return {name: described["class_path"].rpartition(".")[2]} | flattened(name, described.get("init_args", {}))
    if isinstance(described, list) and any(isinstance(item, dict) for item in described):
        described = dict(enumerate(described))
    if not isinstance(described, dict):
        return {name: described}
    return {flag: value for key, item in described.items() for flag, value in flattened(f"{name}.{key}", item).items()}


def describe_or_none(value: Any) -> Any:
    """Like :func:`describe`, but what cannot be stored gives None."""
    try:
        return describe(value)
    except NotDescribableError:
        return None


def find_class(path: str, base: type) -> type:
    """Look a stored class name up in our packages and the modules already imported. A file imports no other code."""
    module, _, name = path.rpartition(".")
    found = None
    if module in _OWN_PACKAGES:
        found = getattr(importlib.import_module(module), name, None)
    elif module in sys.modules:
        found = vars(sys.modules[module]).get(name)  # getattr could set off another library's lazy import
    if not (isinstance(found, type) and issubclass(found, base)):
        raise NotDescribableError(f"{path} is not an imported {base.__name__}.")
    return found


def rebuild(value: Any) -> Any:
    """Invert :func:`describe`."""
    if isinstance(value, list):
        return [rebuild(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "class_path" in value:
        part_class = find_class(value["class_path"], Part)
        arguments = rebuild(value.get("init_args", {}))
        return part_class(**arguments)
    return {key: rebuild(item) for key, item in value.items()}


def replace_arguments(part: Part, **arguments: Any) -> None:
    """Have the part be described as if it had been given these arguments."""
    part._arguments = ((), arguments_of(part) | arguments)


def dicts_in(described: Any) -> Iterator[dict[str, Any]]:
    """Yield every dict at any depth of a description, each before those inside it."""
    if isinstance(described, dict):
        yield described
        described = list(described.values())
    if isinstance(described, list):
        for member in described:
            yield from dicts_in(member)


def find_class_or_none(path: str, base: type = Part) -> type | None:
    try:
        return find_class(path, base)
    except NotDescribableError:
        return None
