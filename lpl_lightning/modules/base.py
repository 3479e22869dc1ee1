"""What a classifier is, apart from any Trainer."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import IO, Any, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lpl_lightning.callbacks.logit_perturbation import (
    OwnedPerturbationCallback,
)
from lpl_lightning.checkpoints import contents, header_of, read_checkpoint, resuming
from lpl_lightning.data.info import DataInfo, Prior, shares_of
from lpl_lightning.data.loaders import Features
from lpl_lightning.decisions.rule import DecisionRule, Decisions
from lpl_lightning.functional.targets import Task, task_name
from lpl_lightning.modules import binding
from lpl_lightning.modules.fitting import Fitting
from lpl_lightning.modules.subclassing import WatchedArgument, always_runs, complete_overrides
from lpl_lightning.networks import Adapters, Head
from lpl_lightning.networks.frozen import AttentionByImage
from lpl_lightning.networks.logits import (
    InferenceNetwork,
    has_transformers_model,
    logits_of,
    run_and_watch_last_linear,
)
from lpl_lightning.perturbations import Compose, Perturbation
from lpl_lightning.perturbations.class_aware import ClassAware
from lpl_lightning.training.averaging import MovingAverage
from lpl_lightning.training.evaluation import Evaluation
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.training.mixing import Mixing
from lpl_lightning.training.schedules import Schedule, TorchScheduler
from lpl_lightning.training.second_stage import SecondStage
from lpl_lightning.training.sharpness import SharpnessAware
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.messages import LPLError, listing, warn
from lpl_lightning.utilities.parts import Part


@dataclass
class StepState:
    """What one method of the running step leaves for another.

    Attributes:
        is_mixed: Whether ``training_step`` has seen to the mixing.
        last_weight: That of the layer which gave the logits.
        totals: The global batch's summed loss and its number of terms.
        own_loss: What a subclass's ``training_step`` has returned, summed over the processes.
        predicted_logits: Those of ``predict_step``, before the temperature and the prior.
    """

    is_mixed: bool = False
    last_weight: Tensor | None = None
    totals: Tensor | None = None
    own_loss: Tensor | None = None
    predicted_logits: Tensor | None = None


def _fitting_for(tuning: HeadTuning) -> Fitting:
    from lpl_lightning.tuning.frozen import FrozenFitting  # only a classifier with tuning= loads that package

    return FrozenFitting(tuning)


class ClassifierBase(Part, LightningModule):
    """The parts of a classifier, the logits that they give, and how they are sized, stored and loaded.

    Attributes:
        data_info: Class names, training counts and evaluation transform, or None before they are known.
        details: For ``"val"`` and ``"test"``, the latest pass's results that are not single numbers, such as
            ``per_class``.
        tuning_record: What ``tuning`` tried and chose, as plain data, or None before it has.
        out_of_fold: The held-out logits that ``tuning`` chose by, in the process that has just tuned.
        decision_rule: Its ``record`` is what ``decisions`` fitted, as plain data, or None.
    """

    task: Task
    optimizer = WatchedArgument()
    scheduler = WatchedArgument()
    lr = WatchedArgument()
    decay_norms_and_biases = WatchedArgument()
    mixing = WatchedArgument()
    second_stage = WatchedArgument()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        complete_overrides(cls)

    def __init__(
        self,
        network: nn.Module,
        *,
        head: Head | None = None,
        perturbation: Perturbation | None = None,
        loss: nn.Module | None = None,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Schedule | Callable[[Optimizer], LRScheduler] | None = None,
        lr: float | None = None,
        decay_norms_and_biases: bool = True,
        unknown_targets: bool = False,
        tuning: HeadTuning | None = None,
        adapters: Adapters | None = None,
        decisions: Decisions | None = None,
        mixing: Mixing | None = None,
        averaging: MovingAverage | None = None,
        second_stage: SecondStage | None = None,
        sharpness: SharpnessAware | None = None,
    ) -> None:
        """Join the parts. They are sized when the classes are known.

        Args:
            network: A ``Backbone``, which gives features, or a module that gives logits or an object with ``.logits``.
            head: Turns the network's output into logits. None gives a ``Backbone`` a linear head, and others none.
            perturbation: Such as ``LPL()``. None trains plainly.
            loss: Called with logits and target, and returns the batch's mean.
            optimizer: Makes the optimiser from the parameters. None is AdamW with its defaults.
            scheduler: A ``Schedule``, or what makes a PyTorch scheduler to step by epoch. None keeps the rate constant.
            lr: Replaces the optimiser's learning rate. Lightning's learning-rate finder sets it.
            decay_norms_and_biases: False exempts biases, and the parameters of norm layers, from weight decay.
            unknown_targets: Take -1 and NaN in your own multi-label targets to mean unknown, and leave them out.
            tuning: ``HeadTuning()`` freezes the network and fits the head on its features, in place of epochs.
                With neither ``perturbation`` nor ``loss``, it chooses them.
            adapters: ``Adapters()`` freezes the network too. The Trainer's epochs then train them, and the head unless
                ``tuning`` has fitted it.
            decisions: ``Decisions()`` fits a temperature, or thresholds, on held-out logits once the weights are final.
            mixing: ``Mixup()`` or ``CutMix()`` mixes the training batches of single-label data, on the device.
            averaging: ``MovingAverage()`` evaluates and stores an average of the recent weights.
            second_stage: ``SecondStage()`` gives the last epochs to the head alone, for balanced classes.
            sharpness: ``SharpnessAware()`` takes each step's gradient a little uphill of the weights.
        """
        arguments = dict(locals())
        super().__init__()
        binding.check_arguments(self.task, arguments)
        defaults = ClassifierBase.__init__.__kwdefaults__ or {}
        self._given = {name for name, default in defaults.items() if arguments[name] is not default}
        self._used: set[str] = set()  # the arguments and hooks that have been seen to act
        self.chooses_method = tuning is not None and perturbation is None and loss is None
        self._fitting = Fitting() if tuning is None else _fitting_for(tuning)

        # An optimiser's stored state follows the order of these five.
        self.network = network
        self.perturbation = perturbation
        self.head = self._fitting.default_head(network, self.task) if head is None else head
        self.loss = self.default_loss() if loss is None else loss
        self.adapters = adapters

        self.optimizer = optimizer
        self.scheduler = TorchScheduler(scheduler) if callable(scheduler) else scheduler
        self.lr = lr
        self.decay_norms_and_biases = decay_norms_and_biases
        self.unknown_targets = unknown_targets
        self.tuning = tuning
        self.decisions = decisions
        self.mixing = mixing
        self.averaging = averaging
        self.second_stage = second_stage
        self.sharpness = sharpness
        self._fitting.check_parts(self)
        binding.check_parts(self)
        self._fitting.prepare_network(self)

        self.data_info: DataInfo | None = None
        self.details: dict[str, dict[str, Tensor]] = {}
        self.tuning_record: dict[str, Any] | None = None
        self.out_of_fold: Any = None
        self.decision_rule = DecisionRule()
        # Drawn now: distributed strategies reseed before the head is built, and the head must not depend on that.
        self._head_seed = 0 if self.head is None else int(torch.randint(2**31, (), device="cpu"))
        self._callback = OwnedPerturbationCallback(Compose([]) if perturbation is None else perturbation)
        self._datamodule_has_unknown = False
        self._resumed_randomness: contents.RandomStates | None = None
        self._step = StepState()
        self._evaluations: dict[tuple[str, int], Evaluation] = {}

    @property
    def known_data(self) -> DataInfo:
        """``data_info``, for what only a trained model can do."""
        if self.data_info is None:
            raise LPLError("This needs a trained model, which knows its classes. Fit it, or load a checkpoint.")
        return self.data_info

    def default_loss(self) -> nn.Module:
        raise NotImplementedError

    # Logits

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the logits (B, C). They are never perturbed."""
        if self.head is not None:
            return self._logits_and_features(self.head, inputs)[0]
        logits = logits_of(self.network(inputs))
        if self.task == "multi_label" and isinstance(logits, Tensor) and logits.ndim == 1:
            return logits.unsqueeze(1)  # the network has squeezed its one logit
        return logits

    def forward_with_features(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the logits, and the input and the weight of the last linear layer."""
        if self.head is None:
            return run_and_watch_last_linear(self, self.network, inputs)
        logits, features = self._logits_and_features(self.head, inputs)
        return logits, features, self.head.last.weight

    def inference_network(self) -> nn.Module:
        """Return network and head alone, sharing their weights with this module: the thing to export or serve."""
        if self.head is None and self.adapters is None and not has_transformers_model(self.network):
            return self.network
        joined = InferenceNetwork(self.network, self.head, self.adapters)
        joined.training = self.training
        return joined

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.tuning is not None or self.adapters is not None:
            self.network.eval()  # frozen means its batch statistics too
        return self

    def _logits_and_features(self, head: Head, inputs: Tensor) -> tuple[Tensor, Tensor]:
        if not hasattr(head, "last"):
            raise LPLError("The classifier does not know its classes yet. Fit it, or load a checkpoint.")
        if isinstance(inputs, Features):
            return head(inputs.values)
        if self.adapters is None or torch.compiler.is_compiling():
            return head(self.network(inputs))
        with AttentionByImage():
            features = self.network(inputs)
        return head(features)

    # Decisions

    def decided_logits(self, logits: Tensor) -> Tensor:
        """Apply the temperature and the prior, if the model has any. Metrics and predictions see these logits."""
        return self.decision_rule.calibration(self._class_counts)(logits)

    def decision_thresholds(self) -> Tensor | None:
        """Return the probability from which each label is predicted. None means 0.5."""
        return self.decision_rule.thresholds()

    def use_prior(self, prior: Prior | None) -> None:
        """Evaluate and predict for these class frequencies, in place of those that the model has learnt.

        Args:
            prior: ``"balanced"``, ``"training"``, a table's path, or frequencies by class name. None undoes it.
        """
        self.decision_rule.prior = None if prior is None else shares_of(prior, self.known_data)
        unmeasured = [] if prior is None else self.decision_rule.unmeasured(self._class_counts)
        if unmeasured:
            warn(
                f"The correction assumes that {listing(unmeasured)} did not change the prior that the model has "
                "learnt. A model trained with --config method/decisions has that measured."
            )

    @property
    def _class_counts(self) -> list[int]:
        return [] if self.data_info is None else self.data_info.class_counts

    # Binding

    def bind(self, info: DataInfo) -> None:
        """Size everything for these classes: the head, and the state of the perturbation and the loss.

        It can be repeated. The counts are replaced, and whatever has been learnt stays.
        """
        self.check_classes(info.task, info.class_names)
        info = binding.with_known_names(info, self.data_info)
        num_classes = len(info.class_names)
        declared = self.has_unknown_targets or info.unknown_counts is not None
        with torch.inference_mode(False):  # what is made during an evaluation may be trained later
            if self.head is not None and not hasattr(self.head, "last"):
                self._build_head(self.head, info)
            last = binding.last_layer(self.network, self.head, num_classes)
            num_features = getattr(last, "in_features", None) or None  # a lazy layer has the width 0
            like = next(self.parameters(), torch.zeros(0)).detach()
            for part in self.class_aware_parts():
                part.bind(info.class_counts, info.num_samples)
                if declared:
                    part.declare_unknown(info.unknown_counts)
                part.size_for(num_features, num_classes, like)
        self.data_info = info

    def _build_head(self, head: Head, info: DataInfo) -> None:
        """Give the head its parameters, drawn from its own seed, in the network's dtype and on its device."""
        width = head.in_features or getattr(self.network, "num_features", None)
        if width is None:
            raise LPLError("The head needs the width of the network's output: pass it in_features=.")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._head_seed)
            self._fitting.build_head(self, width, info)
        head.to(next(self.network.parameters(), torch.zeros(0))).train(self.training)

    def check_classes(self, task: Task, class_names: list[str]) -> None:
        """Refuse data or a checkpoint of another task, or with other classes than those already known."""
        if task != self.task:
            raise LPLError(
                f"{type(self).__name__} is for {task_name(self.task)} data, but this is {task_name(task)}. "
                "Use the other classifier, or the other DataModule."
            )
        if self.data_info is not None:
            binding.check_same_classes(self.data_info, class_names, has_head=self.head is not None)

    def use_method(self, perturbation: Perturbation | None, loss: nn.Module) -> None:
        """Train on with the perturbation and the loss that tuning has chosen."""
        self.perturbation = None if perturbation is None else perturbation.to(self.device)
        self.loss = loss.to(self.device)
        if self.data_info is not None:
            self.bind(self.data_info)

    def class_aware_parts(self) -> list[ClassAware]:
        return [part for part in self.children() if isinstance(part, ClassAware)]

    @property
    def has_unknown_targets(self) -> bool:
        """Whether -1 in a multi-label target means unknown, because the data or ``unknown_targets`` says so."""
        trained_with_unknown = self.data_info is not None and self.data_info.unknown_counts is not None
        return self.unknown_targets or trained_with_unknown or self._datamodule_has_unknown

    # Checkpoints

    def get_extra_state(self) -> Tensor:
        """The state dict is all that spawned processes send back, so what they have chosen travels in it."""
        decided = {} if self.decision_rule.record is None else self.decision_rule.of_final_weights()
        return binding.info_as_tensor(self.data_info, **self._fitting.choices(self), **decided)

    def set_extra_state(self, state: Any) -> None:
        info, extras = binding.info_from_tensor(state)
        self._fitting.restore_choices(self, extras)
        if info is not None:
            self.bind(info)
        if "decisions" in extras:
            self.decision_rule.record = extras["decisions"]
            self.decision_rule.held_out = extras.get("held_out")

    @always_runs
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"]
        for name, counts in binding.count_buffers(self).items():
            if name in state:
                state[name] = counts  # in place of a rounded average
        if "_extra_state" in state:  # a checkpoint keeps its decisions in the header alone
            state["_extra_state"] = binding.info_as_tensor(self.data_info)
        contents.complete_checkpoint(self, checkpoint)

    def _follow_header(self, header: dict[str, Any]) -> None:
        """Take a checkpoint's backbone if ours is yet to be chosen, and its classes and decisions."""
        self._fitting.restore_choices(self, header["model"]["init_args"])
        if header["data_info"] is not None:
            self.bind(DataInfo(**header["data_info"]))
        self.decision_rule.load(header)

    @always_runs
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = header_of(checkpoint)
        if resuming.is_resuming(compat.attached_trainer(self)):
            resuming.check_same_kind_of_run(self, header)
        self._follow_header(header)
        self.tuning_record = header["tuning"]
        self._fitting.restore_record(self)
        replaced_parts = contents.adapt_state_dict(self, checkpoint)
        if resuming.is_resuming(compat.attached_trainer(self)):
            resuming.compare_settings(self, header, replaced_parts)
            self._resumed_randomness = header["random"]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str] | IO,
        map_location: str | torch.device | None = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Rebuild a trained model from its checkpoint alone, on the CPU unless ``map_location`` names a device.

        ``kwargs`` replace stored constructor arguments. A network of your own has to be passed again, as ``network=``.
        """
        checkpoint = read_checkpoint(checkpoint_path, weights_only=weights_only)
        model = contents.rebuild_model(
            cls, checkpoint, origin=checkpoint_path, overrides=kwargs, strict=strict is not False, for_training=True
        )
        if isinstance(map_location, str | torch.device):
            model.to(map_location)
        return model
