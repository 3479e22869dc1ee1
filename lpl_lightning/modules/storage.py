"""A classifier as plain data in a checkpoint, and back."""

import inspect
import warnings
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn

from lpl_lightning.data.info import DataInfo
from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.modules.assembly import Assembly
from lpl_lightning.modules.checkpoint_io import FORMAT_VERSION, header_of
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.parts import NotDescribableError, Spec, arguments_of, class_path, describe, find_class, rebuild
from lpl_lightning.version import __version__

_A = TypeVar("_A", bound=Assembly)
_ONLY_FOR_TRAINING = ("perturbation", "loss", "optimizer", "scheduler")


def make_header(model: Assembly, datamodule: object) -> dict[str, Any]:
    """Describe the model. An argument that is not plain data or one of our parts is listed under ``missing``."""
    described, missing = {}, {}
    arguments = arguments_of(model)
    for name, value in (arguments | {"lr": model.lr} if "lr" in arguments else arguments).items():
        try:
            described[name] = _describe_optimizer(value) if name == "optimizer" and value else describe(value)
        except NotDescribableError:
            missing[name] = type(value).__name__
    try:
        data = describe(datamodule)
    except NotDescribableError:
        data = None
    return {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "model": {"class_path": class_path(type(model)), "init_args": described},
        "missing": missing,
        "data_info": model.data_info and asdict(model.data_info),
        "datamodule": data,
    }


def restore(cls: type[_A], checkpoint: dict[str, Any], origin: object, overrides: dict[str, Any], strict: bool) -> _A:
    """Build the stored model as a ``cls``, and load its weights."""
    header = header_of(checkpoint, origin)
    stored = header["model"]
    try:
        found = find_class(stored["class_path"], Assembly)
        cls = found if issubclass(found, cls) else cls
    except NotDescribableError as error:
        if cls.__module__.startswith("lpl_lightning."):
            raise LPLError(f"{origin} is of the class {stored['class_path']}. Load it with that class.") from error
    arguments, missing = dict(overrides), {k: v for k, v in header["missing"].items() if k not in overrides}
    with loading_weights("never"), torch.random.fork_rng(devices=[]):
        for name, value in stored["init_args"].items():
            try:
                if name not in overrides:
                    arguments[name] = _rebuild_optimizer(value) if name == "optimizer" and value else rebuild(value)
            except NotDescribableError:
                missing[name] = value["class_path"] if isinstance(value, dict) and "class_path" in value else name
        if needed := [f"{name}=<your {kind}>" for name, kind in missing.items() if name not in _ONLY_FOR_TRAINING]:
            raise LPLError(
                f"{origin} has the weights of your own classes, but not their code.\n"
                f"Pass new instances: {cls.__name__}.load_from_checkpoint(path, {', '.join(needed)})."
            )
        model = cls(**arguments)
    if missing:
        left_out = ", ".join(f"{name}=" for name in missing)
        warnings.warn(f"To train this model further as before, also pass {left_out}.", stacklevel=3)
    model.on_load_checkpoint(checkpoint)
    try:
        model.load_state_dict(checkpoint["state_dict"], strict=strict)
    except RuntimeError as error:
        raise LPLError(f"{origin} does not fit this model: {' '.join(str(error).split())[:300]}") from error
    return model


def fit_state_to(model: Assembly, checkpoint: dict[str, Any]) -> list[str]:
    """Make the checkpoint's state dict loadable into ``model``, and return the parts whose stored state is not used.

    Compiled and plain modules name their tensors differently, and evaluation must not need the training's method.
    """
    if info := header_of(checkpoint)["data_info"]:
        model.bind(DataInfo(**info))
    if "state_dict" not in checkpoint:  # a sharding strategy has loaded it already
        return []
    own = model.state_dict()
    names = {plain_key(key): key for key in own}
    state = {names.get(plain_key(key), key): value for key, value in checkpoint["state_dict"].items()}
    unused = []
    for part in ("perturbation", "loss"):
        stored, wanted = ({key for key in keys if key.startswith(part + ".")} for keys in (state, own))
        if stored != wanted:
            unused.append(part)
            state = {key: value for key, value in state.items() if key not in stored} | {k: own[k] for k in wanted}
    for key, value in own.items():
        if key.startswith(("network.", "head.")) and model.strict_loading and _shape(state.get(key)) != _shape(value):
            raise LPLError(f"The checkpoint is for another network or head: nothing in it fits {key}.")
    checkpoint["state_dict"] = state
    return unused


def plain_key(key: str) -> str:
    return key.replace("_orig_mod.", "")


def _shape(value: Any) -> Any:
    return getattr(value, "shape", None)


def _describe_optimizer(make: Any) -> Spec:
    """A function cannot be stored, so try it out. That works if it makes a ``torch.optim`` class with one group."""
    probes = [nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(1, 1))]
    try:
        optimizer = make(probes)
        (group,) = optimizer.param_groups
    except Exception as error:
        raise NotDescribableError(first_line(error)) from error
    kind = type(optimizer)
    if getattr(torch.optim, kind.__name__, None) is not kind or set(group["params"]) != set(probes):
        raise NotDescribableError(kind.__name__)
    settings = {name: group[name] for name in inspect.signature(kind).parameters if name in optimizer.defaults}
    return {"class_path": f"torch.optim.{kind.__name__}", "init_args": describe(settings)}


def _rebuild_optimizer(spec: Spec) -> Any:
    settings = {name: tuple(value) if isinstance(value, list) else value for name, value in spec["init_args"].items()}
    return partial(find_class(spec["class_path"], torch.optim.Optimizer), **settings)
