"""The private names of Lightning and torch that the package leans on. A failure here names the one that has gone."""

import argparse
import ast
import inspect
import pkgutil
import re
from operator import attrgetter

import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningCLI

from lpl_lightning.utilities import compat
from tests.support.training import trainer

IMPORTABLE = [
    "jsonargparse._parameter_resolvers:get_signature_parameters",
    "lightning.fabric.utilities.data:_set_sampler_epoch",
    "lightning.pytorch.cli:LightningCLI._parse_ckpt_path",
    "torch:Tensor._version.__get__",
    "torch:ops.mkldnn._linear_pointwise",
    "torch:ops.mkldnn._reorder_linear_weight",
    "torch.nn.modules.batchnorm:_BatchNorm",
    "torch.nn:Module._load_from_state_dict",  # overridden by ClassAware, as torch documents
]
OF_A_TRAINER = [
    "callbacks",
    "fit_loop._combined_loader",
    "fit_loop._data_fetcher",
    "fit_loop._data_source.dataloader",
    "fit_loop._data_source.instance",
    "fit_loop.epoch_loop.batch_progress.current.ready",
    "fit_loop.epoch_progress.current.processed",
]
SET_BY_A_CLASS = {
    "_option_string_actions": argparse._ActionsContainer,
    "_ddp_params_and_buffers_to_ignore": torch.nn.parallel.DistributedDataParallel,
    "_subcommand_parsers": LightningCLI,
    "_trainer": LightningModule,
}
OLDER_TORCH_ONLY = ["_is_avx512_bf16_supported"]


@pytest.mark.parametrize("name", IMPORTABLE)
def test_the_name_can_be_imported(name):
    assert callable(pkgutil.resolve_name(name))


def test_a_trainer_has_the_attributes():
    run, gone = trainer(), []
    for name in OF_A_TRAINER:
        try:
            attrgetter(name)(run)
        except AttributeError:
            gone.append(name)
    assert not gone


@pytest.mark.parametrize("name", SET_BY_A_CLASS)
def test_the_class_still_uses_the_attribute(name):
    assert f".{name}" in inspect.getsource(inspect.getmodule(SET_BY_A_CLASS[name]))


def test_the_processor_can_be_asked_for_bf16():
    assert compat.cpu_has_bf16() in (True, False)


def test_compiling_changes_names_as_expected():
    compiled = torch.nn.Sequential(torch.compile(torch.nn.Linear(1, 1), backend="eager"))
    assert [compat.uncompiled_name(key) for key in compiled.state_dict()] == ["0.weight", "0.bias"]


def test_every_private_name_in_use_is_listed_here():
    used = set(re.findall(r"(?:\.|import )(_[a-zA-Z]\w+)", inspect.getsource(compat)))
    listed = set(re.findall(r"\w+", " ".join([*IMPORTABLE, *OF_A_TRAINER, *SET_BY_A_CLASS, *OLDER_TORCH_ONLY])))
    assert used and not used - listed


def test_importing_the_file_imports_neither_library():
    statements = ast.parse(inspect.getsource(compat)).body
    imported = {node.module for node in statements if isinstance(node, ast.ImportFrom)}
    assert imported == {"__future__", "collections.abc", "typing"}
    assert not any(isinstance(node, ast.Import) for node in statements)
