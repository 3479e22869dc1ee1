"""``lpl fit``, ``validate``, ``test`` and ``predict``."""

import importlib
import os
import shlex
from collections.abc import Sequence
from typing import Any, get_type_hints

import torch
from jsonargparse import ArgumentError
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import FSDPStrategy
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.model_helpers import is_overridden

from lpl_lightning import files
from lpl_lightning._compat import ignore_stored_hyperparameters, subcommand_parser
from lpl_lightning.callbacks import LossVariation
from lpl_lightning.cli.checkpoint_config import StoreSettings
from lpl_lightning.cli.decision_notes import PRIOR_HELP, decision_lines
from lpl_lightning.cli.flags import CommandLine
from lpl_lightning.cli.messages import briefly, explain
from lpl_lightning.cli.mistakes import Option, find_mistake
from lpl_lightning.cli.monitors import best_checkpoint_lines, listing_logged_names
from lpl_lightning.cli.precision import warn_if_emulated
from lpl_lightning.cli.run_folder import (
    LAST_CHECKPOINT,
    KeepEarlierScores,
    LastCheckpoint,
    StartRun,
    save_in_run_folder,
)
from lpl_lightning.cli.run_settings import RunSettings, run_settings
from lpl_lightning.cli.trainer_progress import ReportProgress
from lpl_lightning.data import ImageDataModule
from lpl_lightning.errors import LPLError
from lpl_lightning.modules import Classifier
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.prediction.checking import PromiseCheck
from lpl_lightning.prediction.options import CheckOptions, Options
from lpl_lightning.prediction.writer import PredictionWriter
from lpl_lightning.progress import STATUS_FILE_VARIABLE
from lpl_lightning.report import RunRecorder
from lpl_lightning.report.closing import closing_text
from lpl_lightning.report.results import METRICS

_PACKAGES_OF_PARTS = ("callbacks", "data", "losses", "modules", "networks", "perturbations", "tuning")
_TAKE_A_PRIOR = ("validate", "test", "predict")


def run(command: str, args: Sequence[str], *, frame: Any = None) -> str:
    """Run the command, on a DataFrame in place of ``--data.root`` if one is given, and return its folder."""
    for package in _PACKAGES_OF_PARTS:  # jsonargparse finds a class by its name alone only once it is imported
        importlib.import_module(f"lpl_lightning.{package}")
    settings = run_settings(command, CommandLine.split(args), _options_of(command))
    try:
        return _CLI(command, settings, frame).folder
    except MisconfigurationException as error:
        raise LPLError(briefly(error)) from error


def _options_of(command: str) -> dict[str, Option]:
    """The top level of the command's settings, to describe a mistake by."""
    annotations: dict[str, Any] = {
        "model": LightningModule,
        "data": LightningDataModule,
        "trainer": Trainer,
        "config": Any,
        "print_config": Any,
        "seed_everything": bool | int,
        "ckpt_path": str | None,
        "weights_only": bool | None,
    }
    if command in ("validate", "test"):
        annotations["verbose"] = bool
    if command in _TAKE_A_PRIOR:
        annotations["prior"] = str | None
    if command == "test":
        annotations |= get_type_hints(CheckOptions)
    if command == "predict":
        annotations["return_predictions"] = bool | None
        annotations |= {"output": str | None} | get_type_hints(Options)
    return {name: Option(annotation) for name, annotation in annotations.items()}


@ignore_stored_hyperparameters
class _CLI(LightningCLI):
    def __init__(self, command: str, settings: RunSettings, frame: Any) -> None:
        self.command = command
        self.frame = frame
        self.check: PromiseCheck | None = None
        self.settings = settings
        raising = {"exit_on_error": False}
        super().__init__(
            args=[command, *settings.as_args()],
            parser_kwargs={"prog": "lpl", **raising, command: raising},
            trainer_defaults={"enable_model_summary": False},
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @property
    def options(self) -> Any:
        return self.config[self.command]

    @property
    def folder(self) -> str:
        return files.expand(self.options.trainer.default_root_dir)

    @property
    def _tests_on_val(self) -> bool:
        return getattr(self.datamodule, "tests_on_val", False)

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        super().setup_parser(*args, **kwargs)
        predict = subcommand_parser(self, "predict")
        predict.add_argument("--output", type=str | None, help="The CSV to write; by default predictions.csv.")
        predict.add_class_arguments(Options, instantiate=False)
        subcommand_parser(self, "test").add_class_arguments(CheckOptions, instantiate=False)
        for command in _TAKE_A_PRIOR:
            subcommand_parser(self, command).add_argument("--prior", type=str | None, help=PRIOR_HELP)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except ArgumentError as error:
            mistake = None
            if self.settings.config:
                mistake = find_mistake(_options_of(self.command), self.settings.config, self.settings.flags)
            raise LPLError(mistake or briefly(error)) from error

    def instantiate_classes(self) -> None:
        try:
            with loading_weights("never" if self.options.ckpt_path else "later"):
                super().instantiate_classes()
            if isinstance(self.model, Classifier) and self.model.optimizer:  # it checks its settings when it is made
                self.model.optimizer([torch.nn.Parameter(torch.zeros(1, 1))])
        except (ValueError, TypeError) as error:
            raise LPLError(explain(error) or briefly(error)) from error
        if self.frame is not None:
            self.datamodule.root = self.frame
        header = self.settings.header
        if isinstance(self.model, Classifier) and header:
            self.model._follow_header(header)  # the DataModule's set-up asks for the classes
        if self.options.get("prior") is not None:
            if not isinstance(self.model, Classifier):
                raise LPLError("--prior needs one of lpl_lightning's classifiers.")
            self.model.use_prior(self.options.prior)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init[self.command].trainer
        given = settings.callbacks or []
        if not isinstance(given, list):
            given = [given]
        if settings.logger is None and not settings.barebones:
            kwargs["logger"] = CSVLogger(self.folder, name="logs") if self.command == "fit" else False
        if self.command != "predict":
            files.check_writable(self.folder)
        if self.command == "fit":
            own = self._callbacks_for_fit(given)
        else:
            own = self._callbacks_for_predict() if self.command == "predict" else self._callbacks_for_scoring()
            kwargs["enable_checkpointing"] = None if given else False
        trainer = super().instantiate_trainer(callbacks=given + own, **kwargs)
        warn_if_emulated(trainer)
        return trainer

    def _callbacks_for_fit(self, given: list[Callback]) -> list[Callback]:
        options = self.options
        if options.trainer.fast_dev_run:
            return []
        for callback in given:
            if isinstance(callback, ModelCheckpoint):
                save_in_run_folder(callback, self.folder)
        from_the_start = options.clone()
        from_the_start.ckpt_path = None
        config = subcommand_parser(self, "fit").dump(from_the_start, skip_none=False)

        callbacks: list[Callback] = [StartRun(self.folder, config, options.ckpt_path)]
        if not any(isinstance(callback, LossVariation) for callback in given):
            callbacks.append(LossVariation())
        callbacks += [StoreSettings(options, auto_precision=self.settings.auto_precision), RunRecorder()]
        if os.environ.get(STATUS_FILE_VARIABLE):
            callbacks.append(ReportProgress())
        if options.trainer.enable_checkpointing is not False:
            callbacks.append(LastCheckpoint(self.folder))
        return callbacks

    def _callbacks_for_scoring(self) -> list[Callback]:
        if self.options.trainer.fast_dev_run:
            return []
        self.check = self._promise_check() if self.command == "test" else None
        return [*filter(None, [self.check]), KeepEarlierScores(self.folder), RunRecorder()]

    def _promise_check(self) -> PromiseCheck | None:
        options = CheckOptions(**{name: self.options[name] for name in get_type_hints(CheckOptions)})
        if options == CheckOptions():
            return None
        if not (isinstance(self.model, Classifier) and isinstance(self.datamodule, ImageDataModule)):
            raise LPLError("Checking promises needs one of lpl_lightning's classifiers, and one of its DataModules.")
        self.datamodule.predict_root = None
        self.datamodule._takes_unseen_classes = options.unseen_classes
        return PromiseCheck(options, self.folder)

    def _callbacks_for_predict(self) -> list[Callback]:
        if not (isinstance(self.model, Classifier) and isinstance(self.datamodule, ImageDataModule)):
            return []
        output = files.expand(self.options.output or files.join(self.folder, "predictions.csv"))
        options = Options(**{name: self.options[name] for name in get_type_hints(Options)})
        settings = repr((options, self.options.data, self.options.trainer.precision, self.model.decision_rule.prior))
        return [PredictionWriter(output, options, checkpoint=self.options.ckpt_path, settings=settings)]

    def fit(self, **kwargs: Any) -> None:
        with listing_logged_names(self.trainer):
            self.trainer.fit(**kwargs)

    def after_fit(self) -> None:
        """Test the last epoch's weights: no epoch is ever chosen on test data."""
        if isinstance(self.trainer.strategy, FSDPStrategy):  # a model cannot be sharded a second time
            checkpoint = files.join(self.folder, LAST_CHECKPOINT)
            rank_zero_info(f"Test it with: lpl test --ckpt_path {shlex.quote(checkpoint)}")
            return
        best_checkpoints = best_checkpoint_lines(self.trainer)
        # No epoch has ended with a validation. A split that also stands in for the test split is scored once, below.
        had_no_epoch = self.trainer.max_epochs == 0 or getattr(self.model, "_reads_features", False)
        if had_no_epoch and self._has_split("val") and not self._tests_on_val:
            self.trainer.validate(self.model, datamodule=self.datamodule, verbose=False)
        if self._has_split("test"):
            self.trainer.test(self.model, datamodule=self.datamodule, verbose=False)
        self._show_scores(None, [*best_checkpoints, *self._next_commands()])

    def _next_commands(self) -> list[str]:
        if not isinstance(self.model, Classifier):
            return []
        lines = [f"To see the report:       lpl report {shlex.quote(self.folder)}"]
        checkpoint = files.join(self.folder, LAST_CHECKPOINT)
        if files.is_file(checkpoint):
            lines.append(
                f"To classify new images:  lpl predict --ckpt_path {shlex.quote(checkpoint)} --data.root FOLDER"
            )
        return lines

    def validate(self, verbose: bool, **kwargs: Any) -> None:
        self.trainer.validate(verbose=False, **kwargs)
        self._show_scores("val")

    def test(self, verbose: bool, **kwargs: Any) -> None:
        self.trainer.test(verbose=False, **kwargs)
        if self._tests_on_val:
            rank_zero_info("To score all images of a folder or table, give it as --data.test_root.")
        self._show_scores("test")
        if self.check is not None:
            self.trainer.predict(return_predictions=False, **kwargs)

    def predict(self, return_predictions: bool | None, **kwargs: Any) -> None:
        self.trainer.predict(return_predictions=False, **kwargs)

    def _has_split(self, name: str) -> bool:
        data = self.datamodule
        if not isinstance(data, ImageDataModule):
            return is_overridden(f"{name}_dataloader", self.model if data is None else data)
        if not data.splits:  # spawned processes read it, not this one
            data.setup("test")
        return name in data.splits

    def _show_scores(self, stage: str | None, last_lines: Sequence[str] = ()) -> None:
        metrics = files.join(self.folder, METRICS)
        if not self.trainer.is_global_zero or self.options.trainer.fast_dev_run or not files.is_file(metrics):
            return
        notes = []
        if isinstance(self.model, Classifier):
            scored_on_val = self.command == "validate" or self._tests_on_val
            notes = decision_lines(self.model.decision_rule.record, scored_on_val=scored_on_val)
        print(f"\n{closing_text(self.folder, notes, stage=stage)}\n")
        print("\n".join([f"Saved in {self.folder}", *last_lines]))
