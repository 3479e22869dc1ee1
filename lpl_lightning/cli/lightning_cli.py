"""``lpl fit``, ``validate``, ``test`` and ``predict``."""

import json
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import FSDPStrategy
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.model_helpers import is_overridden

from lpl_lightning.callbacks import LossVariation
from lpl_lightning.cli.arguments import Arguments
from lpl_lightning.cli.configs import Config, overlay
from lpl_lightning.cli.messages import condensed, explain
from lpl_lightning.cli.precision import fastest_precision, warn_if_emulated
from lpl_lightning.cli.predictions import PredictionWriter
from lpl_lightning.cli.run_folder import CONFIG, LAST_CHECKPOINT, KeepEarlierScores, LastCheckpoint, StartRun
from lpl_lightning.cli.stored import StoreSettings, lacking_parts, stored_config
from lpl_lightning.data import DataInfo, ImageDataModule
from lpl_lightning.errors import LPLError
from lpl_lightning.modules import Classifier
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.report import RunRecorder
from lpl_lightning.report.results import METRICS, read_json
from lpl_lightning.report.tables import closing_table


def run(command: str, args: Sequence[str]) -> None:
    """Merge the checkpoint's config, the named configs and the flags, in rising priority, and run the command."""
    arguments = Arguments.parse(args)
    if any(flag in ("-h", "--help") or flag.endswith(".help") for flag, _ in arguments.flags):
        _CLI([command, *(f"{flag}={value}" if value else flag for flag, value in arguments.flags)], None)
    named = arguments.merged()
    folder = arguments.take("trainer.default_root_dir") or _section(named, "trainer").get("default_root_dir")
    checkpoint = arguments.take("ckpt_path") or named.get("ckpt_path")
    folder, checkpoint = _places(command, arguments.name, folder and Path(folder).expanduser(), checkpoint)
    given = {flag: str(value).lower() for flag, value in arguments.flags}
    if checkpoint is None and "model" not in named and not given.keys() & {"--model", "--print_config"}:
        raise LPLError("No recipe was given. Start with --config long_tail, balanced, multilabel or quickstart.")
    stored, header = stored_config(checkpoint, given.get("--weights_only") != "false") if checkpoint else ({}, None)
    places = {"trainer": {"default_root_dir": str(folder)}, "ckpt_path": checkpoint and str(checkpoint)}
    config = overlay(arguments.merged(stored), places)
    if command == "predict" and (images := arguments.take("data.root")):
        arguments.flags.append(("--data.predict_root", images))
    trainer = config["trainer"]
    if precision := arguments.take("trainer.precision") or trainer.get("precision"):
        accelerator = given.get("--trainer.accelerator", trainer.get("accelerator", "auto"))
        trainer["precision"] = fastest_precision(accelerator) if precision == "auto" else precision
    flags = arguments.flags_over(config)
    if checkpoint is not None and (lacking := lacking_parts(config, header, training=command == "fit")):
        raise LPLError(f"{checkpoint} cannot rebuild its {lacking} by itself. Add --config with that run's {CONFIG}.")
    _CLI([command, "--config", json.dumps(config, default=str, skipkeys=True), *flags], header)


def _section(config: Config, key: str) -> Config:
    return section if isinstance(section := config.get(key), dict) else {}


def _places(command: str, name: str, folder: Path | None, checkpoint: str | None) -> tuple[Path, Path | None]:
    """Return the folder to write to and the checkpoint to start from."""
    path, run_folder = None, folder or Path("runs", name or command)
    if checkpoint == "last":
        path = run_folder / LAST_CHECKPOINT
        path = None if command == "fit" and not path.exists() else path
    elif checkpoint not in (None, "null"):
        path = Path(str(checkpoint)).expanduser()
        run_folder = path.parent.parent if path.parent.name == "checkpoints" else run_folder
    if command == "fit":
        return folder or run_folder, path
    if path is None:
        raise LPLError(f"lpl {command} needs a trained model: --ckpt_path runs/<name>/{LAST_CHECKPOINT}.")
    return folder or (Path() if command == "predict" else run_folder / command), path


class _CLI(LightningCLI):
    def __init__(self, args: list[str], header: dict[str, Any] | None) -> None:
        self.header = header
        strict = {"exit_on_error": False}
        super().__init__(
            args=args,
            parser_kwargs={"prog": "lpl", **strict, args[0]: strict},
            trainer_defaults={"enable_model_summary": False},
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        super().setup_parser(*args, **kwargs)
        predict = self._subcommand_parsers["predict"]
        predict.add_argument("--output", type=str | None, help="The CSV to write; by default predictions.csv.")
        predict.add_argument("--top_k", type=int | None, help="Most classes per image; for single-label models 3.")
        predict.add_argument("--threshold", type=float | None, help="Least probability; for multi-label models 0.5.")

    def _parse_ckpt_path(self) -> None:
        """Lightning would let the checkpoint's hyper-parameters override the flags here."""

    @property
    def options(self) -> Any:
        return self.config[self.subcommand]

    @property
    def folder(self) -> Path:
        return Path(self.options.trainer.default_root_dir)

    def instantiate_classes(self) -> None:
        try:
            with loading_weights("never" if self.options.ckpt_path else "later"):
                super().instantiate_classes()
            if isinstance(self.model, Classifier) and self.model.optimizer:  # it checks its settings when it is made
                self.model.optimizer([torch.nn.Parameter(torch.zeros(1, 1))])
        except (ValueError, TypeError) as error:
            raise LPLError(explain(error) or condensed(str(error))) from error
        if isinstance(self.model, Classifier) and self.header and self.header["data_info"]:
            self.model.bind(DataInfo(**self.header["data_info"]))  # the DataModule's set-up asks for the classes

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self._get(self.config_init, "trainer")
        if settings.get("logger") is None and not settings.get("barebones"):
            kwargs["logger"] = CSVLogger(self.folder, name="logs") if self.subcommand == "fit" else False
        if self.subcommand != "fit":
            kwargs["enable_checkpointing"] = None if settings.get("callbacks") else False
        given = settings.get("callbacks") or []
        given = given if isinstance(given, list) else [given]
        trainer = super().instantiate_trainer(callbacks=given + self._own_callbacks(given), **kwargs)
        warn_if_emulated(trainer)
        return trainer

    def _own_callbacks(self, given: list[Callback]) -> list[Callback]:
        options = self.options
        if self.subcommand == "predict":
            if not (isinstance(self.model, Classifier) and isinstance(self.datamodule, ImageDataModule)):
                return []
            output = Path(options.output or self.folder / "predictions.csv").expanduser()
            return [PredictionWriter(output, options.top_k, options.threshold)]
        if options.trainer.fast_dev_run:
            return []
        if self.subcommand != "fit":
            return [KeepEarlierScores(self.folder), RunRecorder()]
        fresh = options.clone()
        fresh.ckpt_path = None
        config = self._parser("fit").dump(fresh, skip_none=False)
        callbacks: list[Callback] = [StartRun(self.folder, config, options.ckpt_path and Path(options.ckpt_path))]
        callbacks += [] if any(isinstance(callback, LossVariation) for callback in given) else [LossVariation()]
        saving = [] if options.trainer.enable_checkpointing is False else [LastCheckpoint(self.folder)]
        return [*callbacks, StoreSettings(options), RunRecorder(), *saving]

    def after_fit(self) -> None:
        """Test the last epoch's weights: no epoch is ever chosen on test data."""
        data = self.datamodule
        if isinstance(self.trainer.strategy, FSDPStrategy):  # a model cannot be sharded a second time
            rank_zero_info(f"Test it with: lpl test --ckpt_path {shlex.quote(str(self.folder / LAST_CHECKPOINT))}")
            return
        if isinstance(data, ImageDataModule) and not data.splits:  # spawned processes read it, not this one
            data.setup("test")
        source = self.model if data is None else data
        if "test" in data.splits if isinstance(data, ImageDataModule) else is_overridden("test_dataloader", source):
            self.trainer.test(self.model, datamodule=data, verbose=False)
        else:
            rank_zero_info("There is nothing to test on. --data.test_fraction 0.1 holds images out.")
        if self._show_scores():
            print(f"Plots: lpl report {shlex.quote(str(self.folder))}")

    def validate(self, verbose: bool, **kwargs: Any) -> None:
        self.trainer.validate(verbose=False, **kwargs)
        self._show_scores()

    def test(self, verbose: bool, **kwargs: Any) -> None:
        self.trainer.test(verbose=False, **kwargs)
        if getattr(self.datamodule, "tests_on_val", False):
            rank_zero_info("To score all images of a folder or table, give it as --data.test_root.")
        self._show_scores()

    def predict(self, return_predictions: bool | None, **kwargs: Any) -> None:
        self.trainer.predict(return_predictions=False, **kwargs)

    def _show_scores(self) -> bool:
        if (
            shown := self.trainer.is_global_zero
            and not self.options.trainer.fast_dev_run
            and (self.folder / METRICS).is_file()
        ):
            print(f"\n{closing_table(read_json(self.folder / METRICS))}\n\nSaved in {self.folder}")
        return shown
