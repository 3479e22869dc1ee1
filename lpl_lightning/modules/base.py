"""What a classifier is, apart from any Trainer."""

import os
from collections.abc import Callable, Iterable
from typing import IO, Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lpl_lightning import _compat
from lpl_lightning.callbacks.logit_perturbation import (
    OwnedPerturbationCallback,
)
from lpl_lightning.checkpoints import header_of, loading, read_checkpoint, resuming, saving
from lpl_lightning.checkpoints.randomness import RandomStates
from lpl_lightning.class_aware import ClassAware, Task, task_name
from lpl_lightning.data.batches import Features
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.prior_table import Prior, shares_of
from lpl_lightning.decisions.rule import DecisionRule
from lpl_lightning.errors import LPLError, check_range, listing
from lpl_lightning.modules import binding, combinations
from lpl_lightning.modules.combinations import check_instance
from lpl_lightning.networks import Adapters, BackboneChoice, Head
from lpl_lightning.networks.frozen import AttentionByImage
from lpl_lightning.networks.logits import (
    InferenceNetwork,
    has_transformers_model,
    logits_of,
    run_and_watch_last_linear,
)
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.parts import Part, Spec, arguments_of, describe, rebuild
from lpl_lightning.perturbations import Perturbation
from lpl_lightning.training.averaging import MovingAverage
from lpl_lightning.training.evaluation import Evaluation
from lpl_lightning.training.mixing import Mixing
from lpl_lightning.training.rare_emphasis import RareEmphasis
from lpl_lightning.training.schedules import Schedule, TorchScheduler
from lpl_lightning.training.second_stage import SecondStage
from lpl_lightning.tuning import Decisions, HeadTuning
from lpl_lightning.tuning.search import OutOfFold


class ClassifierBase(Part, LightningModule):
    """The parts of a classifier, the logits that they give, and how they are sized, stored and loaded.

    Attributes:
        data_info: Class names, training counts and evaluation transform, or None before they are known.
        details: For ``"val"`` and ``"test"``, the latest pass's results that are not single numbers, such as
            ``per_class``.
        tuning_record: What ``tuning`` tried and chose, as plain data, or None before it has.
        out_of_fold: The chosen method's out-of-fold logits, in the process that has just tuned.
        decision_rule: Its ``record`` is what ``decisions`` fitted, as plain data, or None.
    """

    task: Task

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
            tuning: ``HeadTuning()`` freezes the network and fits the head on its cached features, in place of epochs.
                With neither ``perturbation`` nor ``loss``, cross-validation chooses them.
            adapters: ``Adapters()`` freezes the network too. The Trainer's epochs then train them, and the head unless
                ``tuning`` has fitted it.
            decisions: ``Decisions()`` fits a temperature, or thresholds, on held-out logits once the weights are final.
            mixing: ``Mixup()`` or ``CutMix()`` mixes the training batches of single-label data, on the device.
            averaging: ``MovingAverage()`` evaluates and stores an average of the recent weights.
            second_stage: ``SecondStage()`` gives the last epochs to the head alone, for balanced classes.
        """
        super().__init__()
        check_instance("network", network, nn.Module)
        check_instance("head", head, Head | None)
        check_instance("perturbation", perturbation, Perturbation | None)
        check_instance("tuning", tuning, HeadTuning | None)
        check_instance("adapters", adapters, Adapters | None)
        check_instance("decisions", decisions, Decisions | None)
        check_instance("mixing", mixing, Mixing | None)
        check_instance("averaging", averaging, MovingAverage | None)
        check_instance("second_stage", second_stage, SecondStage | None)
        if lr is not None:
            check_range("lr", lr)
        if optimizer is not None and not callable(optimizer):
            raise LPLError("optimizer must make the optimiser, as in functools.partial(torch.optim.SGD, lr=0.1).")
        if unknown_targets and self.task != "multi_label":
            raise LPLError("unknown_targets is for multi-label data. To leave a sample out, give it the class -100.")
        if head is None:
            head = binding.default_head(network, self.task, tuned=tuning is not None)

        # An optimiser's stored state follows the order of these five.
        self.network = network
        self.perturbation = perturbation
        self.head = head
        self.loss = self.default_loss() if loss is None else loss
        self.adapters = adapters

        self.optimizer = optimizer
        self.scheduler = TorchScheduler(scheduler) if callable(scheduler) else scheduler
        self.lr = lr
        self.decay_norms_and_biases = decay_norms_and_biases
        self.unknown_targets = unknown_targets
        self.tuning = tuning
        self.chooses_method = tuning is not None and perturbation is None and loss is None
        self.tuning_record: dict[str, Any] | None = None
        self.out_of_fold: OutOfFold | None = None
        self.decisions = decisions
        self.mixing = mixing
        self.averaging = averaging
        self.second_stage = second_stage
        # Without adapters the head is all that tuning leaves to train, and features can stand in for the images.
        self._reads_features = tuning is not None and adapters is None
        # A given method is left as it is: some losses scale the logits, and would scale the emphasis too.
        is_asked = tuning is not None and tuning.emphasise_rare and adapters is not None
        self._emphasises_rare = is_asked and self.chooses_method and self.task == "single_label"
        self._check_parts()
        self._race: list[dict[str, Any]] | None = None
        self._prepare_network()

        self.decision_rule = DecisionRule()
        self.data_info: DataInfo | None = None
        self.details: dict[str, dict[str, Tensor]] = {}

        # Drawn now: distributed strategies reseed before the head is built, and the head must not depend on that.
        self._head_seed = 0 if head is None else int(torch.randint(2**31, (), device="cpu"))
        self._callback: OwnedPerturbationCallback | None = None
        self._rare_emphasis: RareEmphasis | None = None
        self._bound_early = False
        self._training_info: DataInfo | None = None
        self._datamodule_has_unknown = False
        self._resumed_randomness: RandomStates | None = None
        self._step_totals: Tensor | None = None
        self._exact_counts: dict[str, Tensor] = {}
        self._predicted_logits: Tensor | None = None
        self._evaluations: dict[tuple[str, int], Evaluation] = {}

    def _check_parts(self) -> None:
        tuned = self.tuning is not None
        if self.second_stage is not None:
            combinations.check_second_stage(self.task, self.head, tuned=tuned)
        if self.mixing is not None:
            combinations.check_mixing(self.task, self.class_aware_parts(), has_epochs=not self._reads_features)
        if tuned:
            combinations.check_tuned_loss(self.loss)
        elif isinstance(self.network, BackboneChoice):
            raise LPLError("BackboneChoice needs tuning=HeadTuning(), as in --config auto. Or name one backbone.")
        combinations.check_task(self.task, self.head, self.class_aware_parts())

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
        self.decision_rule.prior = None if prior is None else shares_of(prior, self.data_info)
        unmeasured = [] if prior is None else self.decision_rule.unmeasured(self._class_counts)
        if unmeasured:
            rank_zero_warn(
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
                tuned = self.tuning is not None
                binding.build_head(self.head, self.network, info, self._head_seed, with_feature_map=tuned)
                self.head.train(self.training)
                if tuned:  # Adam's small steps on a few images would undo what the class means give the rare classes
                    self.head.requires_grad_(self.adapters is None)
            num_features = binding.last_layer_width(self.network, self.head, num_classes)
            like = next(self.parameters(), torch.zeros(0)).detach()
            for part in self.class_aware_parts():
                part.bind(info.class_counts, info.num_samples)
                if declared:
                    part.declare_unknown(info.unknown_counts)
                part.size_for(num_features, num_classes, like)
        self.data_info = info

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
        if self._callback is not None and perturbation is not None:
            self._callback.perturbation = perturbation  # the Trainer may hold this callback already
        if self.data_info is not None:
            self.bind(self.data_info)

    def class_aware_parts(self) -> list[ClassAware]:
        return [part for part in self.children() if isinstance(part, ClassAware)]

    @property
    def has_unknown_targets(self) -> bool:
        """Whether -1 in a multi-label target means unknown, because the data or ``unknown_targets`` says so."""
        trained_with_unknown = self.data_info is not None and self.data_info.unknown_counts is not None
        return self.unknown_targets or trained_with_unknown or self._datamodule_has_unknown

    def _prepare_network(self) -> None:
        if isinstance(self.network, BackboneChoice):
            return
        if self.tuning is not None or self.adapters is not None:
            binding.freeze(self.network)
        if self.adapters is not None:
            self.adapters.attach(self.network)

    def _use_network(self, network: nn.Module) -> None:
        """Put the chosen backbone in the place of the ``BackboneChoice``, as if it had been given."""
        self.network = network
        arguments = arguments_of(self)
        if "network" in arguments:
            self._arguments = ((), arguments | {"network": network})
        self._prepare_network()

    def _use_stored_network(self, stored: Spec | None) -> None:
        if isinstance(self.network, BackboneChoice) and stored is not None:
            with loading_weights("never"), torch.random.fork_rng(devices=[]):
                self._use_network(rebuild(stored))

    # Checkpoints

    def get_extra_state(self) -> Tensor:
        """The state dict is all that spawned processes send back, so what they have chosen travels in it."""
        network = None if self._race is None else describe(self.network)
        decided = {} if self.decision_rule.record is None else self.decision_rule.of_final_weights()
        return binding.info_as_tensor(self.data_info, network=network, **decided)

    def set_extra_state(self, state: Any) -> None:
        info, extras = binding.info_from_tensor(state)
        self._use_stored_network(extras.get("network"))
        if info is not None:
            self.bind(info)
        if "decisions" in extras:
            self.decision_rule.record = extras["decisions"]
            self.decision_rule.held_out = extras.get("held_out")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"]
        for name, counts in binding.count_buffers(self).items():
            if name in state:
                state[name] = counts  # in place of a rounded average
        if "_extra_state" in state:  # a checkpoint keeps its decisions in the header alone
            state["_extra_state"] = binding.info_as_tensor(self.data_info)
        saving.complete_checkpoint(self, checkpoint)

    def _follow_header(self, header: dict[str, Any]) -> None:
        """Take a checkpoint's backbone if ours is yet to be chosen, and its classes and decisions."""
        self._use_stored_network(header["model"]["init_args"].get("network"))
        if header["data_info"] is not None:
            self.bind(DataInfo(**header["data_info"]))
        self.decision_rule.load(header)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = header_of(checkpoint)
        if resuming.is_resuming(_compat.attached_trainer(self)):
            resuming.check_same_kind_of_run(self, header)
        self._follow_header(header)
        self.tuning_record = header["tuning"]
        self._race = (self.tuning_record or {}).get("race")
        if self.chooses_method and self.tuning_record is not None and "loss" in self.tuning_record:
            self.use_method(rebuild(self.tuning_record["perturbation"]), rebuild(self.tuning_record["loss"]))
        replaced_parts = loading.adapt_state_dict(self, checkpoint)
        if resuming.is_resuming(_compat.attached_trainer(self)):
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
        model = loading.rebuild_model(
            cls, checkpoint, origin=checkpoint_path, overrides=kwargs, strict=strict is not False
        )
        if isinstance(map_location, str | torch.device):
            model.to(map_location)
        return model
