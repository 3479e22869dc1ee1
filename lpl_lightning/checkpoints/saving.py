"""What a classifier adds to Lightning's checkpoint, and what it refuses to save."""

from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from lpl_lightning import _compat
from lpl_lightning.checkpoints.header import FORMAT_VERSION, HEADER
from lpl_lightning.checkpoints.hub_backbones import published_names
from lpl_lightning.checkpoints.optimizer_specs import describe_optimizer
from lpl_lightning.checkpoints.randomness import random_states
from lpl_lightning.errors import LPLError
from lpl_lightning.parts import NotDescribableError, arguments_of, class_path, describe
from lpl_lightning.version import __version__


def complete_checkpoint(model: Any, checkpoint: dict[str, Any]) -> None:
    """Check the weights, name them as an uncompiled model would, and add the header. All processes call it."""
    state = checkpoint["state_dict"]
    _check_finite(model, state)
    for key in list(state):
        state[_compat.uncompiled_name(key)] = state.pop(key)
    checkpoint[HEADER] = make_header(model, _compat.current_datamodule(model.trainer))


def make_header(model: Any, datamodule: object) -> dict[str, Any]:
    """Describe a classifier and its data in plain data."""
    arguments, missing = describe_arguments(model)
    try:
        data = describe(datamodule)
    except NotDescribableError:
        data = None
    return {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "model": {"class_path": class_path(type(model)), "init_args": arguments},
        "missing": missing,
        "published_names": published_names(model),
        "data_info": None if model.data_info is None else asdict(model.data_info),
        "datamodule": data,
        "tuning": model.tuning_record,
        **model.decision_rule.of_final_weights(),
        "method": model.decision_rule.method,
        "random": random_states(model.device),
    }


def describe_arguments(part: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the constructor arguments that can be stored as plain data, and the type names of the others."""
    arguments = arguments_of(part)
    if "lr" in arguments:
        arguments["lr"] = getattr(part, "lr", arguments["lr"])  # the learning-rate finder may have set it since
    described = {}
    missing = {}
    for name, value in arguments.items():
        try:
            if name == "optimizer" and value is not None:
                described[name] = describe_optimizer(value)
            else:
                described[name] = describe(value)
        except NotDescribableError:
            missing[name] = type(value).__name__
    return described, missing


def _check_finite(model: nn.Module, state: dict[str, Any]) -> None:
    """Parameters must be finite. A buffer may hold infinity, as a mask does, but not NaN."""
    parameters = dict(model.named_parameters())
    for key, value in state.items():
        if not isinstance(value, Tensor):
            continue
        spoilt = ~value.isfinite() if key in parameters else value.isnan()
        if spoilt.any():
            raise LPLError(f"{key} is no longer finite, so no checkpoint was saved. Lower the learning rate.")
