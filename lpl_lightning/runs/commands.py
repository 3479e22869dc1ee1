"""``lpl fit``, ``validate``, ``test`` and ``predict``."""

import importlib
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, get_type_hints

import numpy as np
import pandas as pd
import torch
from jsonargparse import ArgumentError
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import FSDPStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng

from lpl_lightning.callbacks import LossVariation
from lpl_lightning.checkpoints.header import LAST_CHECKPOINT
from lpl_lightning.checkpoints.resuming import SameCheckpoint
from lpl_lightning.data import ImageDataModule
from lpl_lightning.modules import Classifier
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.prediction.checking import PromiseCheck
from lpl_lightning.prediction.options import PRIOR_HELP, CheckOptions, PredictOptions
from lpl_lightning.prediction.trained_model import TrainedModel, load
from lpl_lightning.prediction.writer import PredictionWriter
from lpl_lightning.runs.configs import CommandLine, Flag, as_flag_value, as_list
from lpl_lightning.runs.console import briefly, explain, without_chatter
from lpl_lightning.runs.folder import KeepEarlierScores, LastCheckpoint, StartRun, save_in_run_folder
from lpl_lightning.runs.mistakes import Options, find_mistake
from lpl_lightning.runs.recorder import ReportProgress, RunRecorder, record_with_unseen
from lpl_lightning.runs.results import METRICS, read_image_results
from lpl_lightning.runs.settings import RunSettings, StoreSettings, run_settings
from lpl_lightning.runs.summary import closing_text, decision_lines
from lpl_lightning.utilities import files, hardware
from lpl_lightning.utilities.compat import ignore_stored_hyperparameters, subcommand_parser
from lpl_lightning.utilities.messages import LPLError, inform, listing, show, warn
from lpl_lightning.utilities.parts import describe_or_none
from lpl_lightning.utilities.progress import STATUS_FILE_VARIABLE

_PACKAGES_OF_PARTS = ("callbacks", "data", "losses", "modules", "networks", "perturbations", "readers", "tuning")
_FURTHER_OPTIONS: dict[str, dict[str, Any]] = {
    "fit": {},
    "validate": {"prior": str | None, "verbose": bool},
    "test": {"prior": str | None, "verbose": bool, **get_type_hints(CheckOptions)},
    "predict": {
        "prior": str | None,
        "output": str | None,
        "return_predictions": bool,
        **get_type_hints(PredictOptions),
    },
}


def run(command: str, line: CommandLine, *, frame: Any = None) -> "_CLI":
    """Run the command, on a DataFrame in place of ``--data.root`` if one is given."""
    for package in _PACKAGES_OF_PARTS:  # jsonargparse finds a class by its name alone only once it is imported
        importlib.import_module(f"lpl_lightning.{package}")
    try:
        return _CLI(command, run_settings(command, line, _options_of(command)), frame)
    except MisconfigurationException as error:
        raise LPLError(briefly(error)) from error


def _options_of(command: str) -> Options:
    """The top level of the command's settings, to describe a mistake by."""
    own: dict[str, Any] = {"model": LightningModule, "data": LightningDataModule, "trainer": Trainer}
    own |= {"config": Any, "print_config": Any, "seed_everything": bool | int, "ckpt_path": str | None}
    own |= {"weights_only": bool | None} | _FURTHER_OPTIONS[command]
    return {name: SimpleNamespace(annotation=annotation, default=None) for name, annotation in own.items()}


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
        predict.add_class_arguments(PredictOptions, instantiate=False)
        subcommand_parser(self, "test").add_class_arguments(CheckOptions, instantiate=False)
        for command in ("validate", "test", "predict"):
            subcommand_parser(self, command).add_argument("--prior", type=str | None, help=PRIOR_HELP)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except ArgumentError as error:
            mistake = self.settings.config and find_mistake(
                _options_of(self.command), self.settings.config, self.settings.flags
            )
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
        given = as_list(settings.callbacks or [])
        if settings.logger is None and not settings.barebones:
            kwargs["logger"] = CSVLogger(self.folder, name="logs") if self.command == "fit" else False
        if self.command != "predict":
            files.check_writable(self.folder)
        if self.command == "fit":
            own = self._callbacks_for_fit(given)
        else:
            own = self._callbacks_for_predict() if self.command == "predict" else self._callbacks_for_scoring()
            kwargs["enable_checkpointing"] = None if given else False
        trainer = super().instantiate_trainer(
            callbacks=[SameCheckpoint(self.options.ckpt_path), *given, *own], **kwargs
        )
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
            raise LPLError("Checking answers needs one of lpl_lightning's classifiers, and one of its DataModules.")
        self.datamodule.predict_root = None
        self.datamodule.takes_unseen_classes = options.unseen_classes
        return PromiseCheck(options, self.folder)

    def _callbacks_for_predict(self) -> list[Callback]:
        if not (isinstance(self.model, Classifier) and isinstance(self.datamodule, ImageDataModule)):
            return []
        output = files.expand(self.options.output or files.join(self.folder, "predictions.csv"))
        options = PredictOptions(**{name: self.options[name] for name in get_type_hints(PredictOptions)})
        settings = repr((self.options.model, self.options.data, self.options.trainer.precision))
        return [PredictionWriter(output, options, checkpoint=self.options.ckpt_path, settings=settings)]

    def fit(self, **kwargs: Any) -> None:
        with listing_logged_names(self.trainer):
            self.trainer.fit(**kwargs)

    def after_fit(self) -> None:
        """Test the last epoch's weights: no epoch is ever chosen on test data."""
        if isinstance(self.trainer.strategy, FSDPStrategy):  # a model cannot be sharded a second time
            checkpoint = files.join(self.folder, LAST_CHECKPOINT)
            inform(f"Test it with: lpl test --ckpt_path {shlex.quote(checkpoint)}")
            return
        best_checkpoints = best_checkpoint_lines(self.trainer)
        # No epoch has ended with a validation. A split that also stands in for the test split is scored once, below.
        had_no_epoch = self.trainer.max_epochs == 0 or (
            isinstance(self.model, Classifier) and self.model.tuning is not None and self.model.adapters is None
        )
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
            inform("To score all images of a folder or table, give it as --data.test_root.")
        self._show_scores("test")
        self._warn_if_trained_on()
        if self.check is None:
            return
        self.trainer.predict(return_predictions=False, **kwargs)
        data = self.datamodule
        if data.unseen_classes and self.check.logits:
            logits = self.model.decided_logits(torch.cat(self.check.logits))
            record_with_unseen(self.folder, data.splits["predict"], data.class_names + data.unseen_classes, logits)

    def _warn_if_trained_on(self) -> None:
        """A run on a frozen network keeps a key for each training image that it has cross-validated."""
        if not self.trainer.is_global_zero or getattr(self.datamodule, "test_root", None) is None:
            return
        learnt = read_image_results(files.parent(files.parent(self.options.ckpt_path)), "cv").keys
        tested = read_image_results(self.folder, "test").keys
        if learnt is not None and tested is not None and (known := int(np.isin(tested, learnt).sum())):
            warn(
                f"The model was trained on {known:,} of these {len(tested):,} images, so the scores are too high. "
                "To compare it with another model, give lpl report its run's folder, which has the cross-validation."
            )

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
        show("", closing_text(self.folder, notes, stage=stage), "", f"Saved in {self.folder}", *last_lines)


def fit(
    data: str | os.PathLike[str] | pd.DataFrame,
    *,
    config: str | Sequence[str],
    folder: str | os.PathLike[str] | None = None,
    flags: Mapping[str, Any] | None = None,
) -> TrainedModel:
    """Do what ``lpl fit`` does, and return the trained model as :func:`load` would.

    The caller's random generators are left as they were.

    Args:
        data: A folder, a label table, or a DataFrame with a column of paths and one of labels.
        config: A recipe such as ``"photos"``, or a list with further configs to lay over it.
        folder: Where the run is kept. None is ``runs/<config>``.
        flags: Other flags of the command, such as ``{"data.test_fraction": 0.2}``.
    """
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise LPLError(f"data must be a folder, a label table or a DataFrame, not a {type(data).__name__}.")
    frame = data if isinstance(data, pd.DataFrame) else None
    given = {"data.root": data if frame is None else None, "trainer.default_root_dir": folder}
    settings = {name: value for name, value in given.items() if value is not None} | dict(flags or {})
    configs = list(map(os.fspath, [config] if isinstance(config, str | os.PathLike) else config))
    line = CommandLine.of(
        [Flag(f"--{name.removeprefix('--')}", as_flag_value(value)) for name, value in settings.items()], configs
    )
    with without_chatter(), _keeping_the_random_state():
        done = run("fit", line, frame=frame)
        if any(isinstance(callback, LastCheckpoint) for callback in done.trainer.checkpoint_callbacks):
            return load(done.folder)
        # Nothing was saved, as with fast_dev_run. A checkpoint in the folder would be an earlier run's.
        device = done.trainer.strategy.root_device
        dtype = hardware.embedding_dtype(done.trainer.precision, device)
        return TrainedModel(done.model, describe_or_none(done.datamodule), device, dtype)


@contextmanager
def _keeping_the_random_state() -> Iterator[None]:
    """The run seeds ``random``, NumPy and torch, and leaves its seed in the environment."""
    seeds = {name: os.environ.pop(name, None) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    try:
        with isolate_rng():
            yield
    finally:
        for name, value in seeds.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextmanager
def listing_logged_names(trainer: Trainer) -> Iterator[None]:
    """Turn Lightning's error about a ``monitor`` that is not logged into one line with the names that are."""
    try:
        yield
    except Exception as error:  # Lightning has no class for this error, but quotes the name
        for callback in [*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks]:
            monitor = getattr(callback, "monitor", None)
            quoted = f"metric `{monitor}`" if isinstance(callback, EarlyStopping) else f"(monitor={monitor!r})"
            if monitor and quoted in str(error):
                raise LPLError(_unknown_monitor(callback, sorted(trainer.callback_metrics), error)) from error
        raise


def best_checkpoint_lines(trainer: Trainer) -> list[str]:
    lines = []
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.monitor and callback.best_model_path:
            path = shlex.quote(callback.best_model_path)
            lines.append(f"These are the last epoch's scores. Best {callback.monitor}: lpl test --ckpt_path {path}")
    return lines


def _unknown_monitor(callback: Any, names: list[str], error: Exception) -> str:
    if not names:  # spawned processes did the logging, and their error ends with the names
        return str(error).strip().splitlines()[-1]
    message = f"{type(callback).__name__} monitors {callback.monitor}, which is not logged."
    message += f" Set its monitor to one of {listing(names, most=30)}"
    if not any(name.startswith("val") for name in names):
        message += ", or hold out validation images with --data.val_fraction 0.1"
    return f"{message}."


def warn_if_emulated(trainer: Trainer) -> None:
    uses_bf16 = str(trainer.precision).startswith("bf16")
    on_cpu = trainer.strategy.root_device.type == "cpu"
    if uses_bf16 and on_cpu and not hardware.cpu_has_bf16():
        warn("This processor has no bf16 instructions, so --trainer.precision 32 will be much faster.")
