"""Every private name of Lightning, torch and the argument parsers that the package uses.

None is touched at import, and importing this file imports no library. ``tests/test_private_names.py`` names any that
a new release has dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from argparse import ArgumentParser

    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
    from torch import Tensor, nn

_CLI = TypeVar("_CLI", bound="type[LightningCLI]")


def attached_trainer(module: LightningModule) -> Trainer | None:
    """Return the module's Trainer. The public property raises if there is none."""
    return module._trainer


def callbacks_of(trainer: Trainer) -> list[Callback]:
    return trainer.callbacks  # type: ignore[attr-defined]


def current_datamodule(trainer: Trainer) -> Any:
    """Return the DataModule of the current call, or None. ``trainer.datamodule`` may be left from an earlier one."""
    datamodule = getattr(trainer, "datamodule", None)
    return datamodule if trainer.fit_loop._data_source.instance is datamodule else None


def module_gives_train_dataloader(trainer: Trainer) -> bool:
    """Whether the training loader is that of the LightningModule's own ``train_dataloader``."""
    return trainer.fit_loop._data_source.instance is trainer.lightning_module


def request_train_dataloader(trainer: Trainer) -> Any:
    """Ask for the training loader during set-up, when ``trainer.train_dataloader`` is still None."""
    return trainer.fit_loop._data_source.dataloader()


def epochs_processed(trainer: Trainer) -> int:
    """Return the epoch that Lightning will tell the training sampler, also right after resuming."""
    return trainer.fit_loop.epoch_progress.current.processed  # type: ignore[attr-defined]


def batches_started(trainer: Trainer) -> int:
    """Return how many training batches this epoch has started: during a batch's transfer, that batch's index."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.ready


def restart_train_dataloaders(trainer: Trainer) -> None:
    """Start the epoch's loaders again, with the right epoch. Loaders that restore their own state are left alone."""
    from lightning.fabric.utilities.data import _set_sampler_epoch

    loop = trainer.fit_loop
    if loop._combined_loader is None or loop._data_fetcher is None:
        return
    loaders = loop._combined_loader.flattened
    if any(hasattr(loader, "load_state_dict") for loader in loaders):
        return
    for loader in loaders:
        _set_sampler_epoch(loader, epochs_processed(trainer))
    iter(loop._data_fetcher)


def subcommand_parser(cli: LightningCLI, subcommand: str) -> LightningArgumentParser:
    """Return the parser of ``fit``, ``validate``, ``test`` or ``predict``."""
    return cli._subcommand_parsers[subcommand]


def ignore_stored_hyperparameters(cli_class: _CLI) -> _CLI:
    """Decorate a LightningCLI subclass, so that a checkpoint's hyper-parameters do not override the flags."""
    cli_class._parse_ckpt_path = lambda self: None  # type: ignore[method-assign]
    return cli_class


def exclude_from_ddp(module: nn.Module, names: Iterable[str]) -> None:
    """Keep DistributedDataParallel from overwriting these buffers with those of the first process."""
    module._ddp_params_and_buffers_to_ignore = list(names)  # type: ignore[assignment]


def uncompiled_name(name: str) -> str:
    """Drop what ``torch.compile`` inserts into the dotted name of a module or tensor."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def is_batch_norm(layer: nn.Module) -> bool:
    """Whether the layer is a batch norm of any dimension, lazy and synchronised ones included."""
    from torch.nn.modules.batchnorm import _BatchNorm

    return isinstance(layer, _BatchNorm)


def cpu_has_bf16() -> bool:
    """Whether the CPU has bf16 instructions. One that emulates them is about ten times slower than in float32."""
    import torch

    if not hasattr(torch.cpu, "get_capabilities"):
        return torch.cpu._is_avx512_bf16_supported()
    capabilities = torch.cpu.get_capabilities()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("bf16"))  # x86, Arm


def packed_linear(weight: Tensor, bias: Tensor | None) -> Callable[[Tensor], Tensor] | None:
    """Return a forward-only linear layer with its weight in oneDNN's own layout, or None if torch has none."""
    import torch

    try:
        packed = torch.ops.mkldnn._reorder_linear_weight(weight, 1024)  # tuned for about that many rows

        def linear(inputs: Tensor) -> Tensor:
            return torch.ops.mkldnn._linear_pointwise(inputs, packed, bias, "none", [], "")

        linear(weight.new_zeros(1, weight.shape[1]))
    except (AttributeError, RuntimeError, NotImplementedError):
        return None
    return linear


def parameters_of(owner: type, method: str | None = None) -> dict[str, Any]:
    """Return the ``annotation`` and ``default`` of each argument that jsonargparse offers, also by ``**kwargs``."""
    from jsonargparse._parameter_resolvers import get_signature_parameters

    return {parameter.name: parameter for parameter in get_signature_parameters(owner, method)}


def flags_of(parser: ArgumentParser) -> list[str]:
    return list(parser._option_string_actions)


def set_callbacks(trainer: Trainer, callbacks: list[Callback]) -> None:
    trainer.callbacks = callbacks  # type: ignore[attr-defined]


def versions_of(module: nn.Module) -> tuple[tuple[int, int], ...]:
    """Return what changes when a parameter is replaced, moved or written to."""
    return tuple((each.data_ptr(), 0 if each.is_inference() else each._version) for each in module.parameters())
