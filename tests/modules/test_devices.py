"""What a step would ask of a GPU, found by recording it on the CPU."""

import re
from contextlib import ExitStack
from functools import cache, partial
from importlib.resources import files
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Callback
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning import LongTailDataModule, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.callbacks import LossVariation
from lpl_lightning.functional import targets
from lpl_lightning.losses import CrossEntropy, RebalancedBCE
from lpl_lightning.modules import CutMix, Mixup
from lpl_lightning.networks import CosineHead, SmallConvNet
from lpl_lightning.perturbations import class_aware
from tests.support.methods import METHODS
from tests.support.training import SGD, Features, loader, mixed, trainer, vectors

ALLOWED = set(Path(__file__).with_name("apple_gpu_operators.txt").read_text().split())
MAIN_METHODS = ["lpl", "lpl_performance", "ldam", "isda_diagonal", "la_isda_lpl", "ntr", "lc_lpl"]
RECENT_FOR_INT64 = {"index_add", "index_add_", "amin", "amax"}
READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"}
UPLOADS = {"tensor", "new_tensor", "as_tensor"}
WAITING_OPERATORS = {"_local_scalar_dense", "nonzero", "masked_select", "_unique2", "unique_dim", "bincount", "equal"}


class Operators(TorchDispatchMode):
    """Records each operator with the dtype of its first tensor."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        if operator.namespace == "aten" and tensors:
            self.seen.add((operator.name().removeprefix("aten::"), tensors[0].dtype))
        return result


class HostTraffic(TorchFunctionMode):
    """Records the calls that read a tensor's values in Python, or make a tensor from Python's values."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name in READS | UPLOADS:
            self.seen.add(name)
        if name == "__getitem__" and any(getattr(leaf, "dtype", None) == torch.bool for leaf in tree_leaves(args[1])):
            self.seen.add("indexing by a mask")
        return function(*args, **(kwargs or {}))


class Recorder(Callback):
    """Records the first and the last step of each loop, and what happens up to backward in the last training step."""

    def __init__(self):
        self.operators, self.forward_operators, self.traffic = Operators(), Operators(), HostTraffic()
        self.step, self.forward = ExitStack(), ExitStack()

    def start(self, *_):
        self.step.enter_context(self.operators)

    def stop(self, *_):
        self.forward.close()
        self.step.close()

    def on_train_batch_start(self, trainer, *_):
        is_last = trainer.global_step == trainer.max_steps - 1
        if is_last or trainer.global_step == 0:
            self.start()
        if is_last:
            self.forward.enter_context(self.forward_operators)
            self.forward.enter_context(self.traffic)

    def on_after_backward(self, *_):
        self.forward.close()

    on_test_batch_start = on_predict_batch_start = start
    on_train_batch_end = on_test_batch_end = on_predict_batch_end = on_exception = stop

    @property
    def waits(self):
        return self.traffic.seen | ({name for name, _ in self.forward_operators.seen} & WAITING_OPERATORS)


def record(model, data):
    """Take the paths of a device other than the CPU, beyond the first steps, in which targets are checked."""
    recorder = Recorder()
    steps = class_aware._CHECKED_STEPS + 2
    limits = {"max_epochs": -1, "max_steps": steps, "limit_test_batches": 1, "limit_predict_batches": 1}
    run = trainer(callbacks=[LossVariation(), recorder], inference_mode=False, **limits)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(targets, "is_free_to_read", lambda tensor: False)
        run.fit(model, data)
        run.test(model, data, verbose=False)
        run.predict(model, data)
    return recorder


@cache
def recording_of(name):
    make, multilabel = METHODS[name]
    if multilabel:
        model = MultiLabelClassifier(Features(), perturbation=make(), loss=RebalancedBCE(focal=True), optimizer=SGD)
    else:
        model = SingleLabelClassifier(Features(), head=CosineHead(), perturbation=make(), loss=CrossEntropy(beta=0.9))
    if name == "ldam":
        model.perturbation._checks_left = 1  # it looks at its first 50 batches
    return record(model, loader(multilabel=multilabel))


def assert_fit_for_apple_gpus(seen):
    unlisted = {name for name, _ in seen} - ALLOWED
    assert not unlisted, f"Add {' '.join(sorted(unlisted))} to apple_gpu_operators.txt, which another test checks."
    assert not {name for name, dtype in seen if dtype == torch.float64}
    assert not {name for name, dtype in seen if dtype == torch.int64} & RECENT_FOR_INT64


@pytest.mark.parametrize("name", MAIN_METHODS)
def test_steps_use_only_listed_operators(name):
    seen = recording_of(name).operators.seen
    assert ("tanh_backward", torch.float32) in seen
    assert_fit_for_apple_gpus(seen)


def test_augmenting_and_convolving_use_only_listed_operators():
    class Recorded(LongTailDataModule):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            with augmentation:
                return super().on_after_batch_transfer(batch, dataloader_idx)

    augmentation, target = Operators(), vectors().tensors[1]
    images = TensorDataset(torch.randint(256, (len(target), 3, 8, 8), dtype=torch.uint8), target)
    model = SingleLabelClassifier(SmallConvNet([4, 4]), optimizer=partial(SGD, nesterov=True, weight_decay=0.1))
    recorder = record(model, Recorded(train_dataset=images, test_dataset=images, batch_size=8))
    assert augmentation.seen
    assert_fit_for_apple_gpus(recorder.operators.seen | augmentation.seen)


def test_every_listed_operator_has_a_kernel_for_apple_gpus():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    sources = {source.partition("(")[0].strip(): source for source in re.split(r"^- func:", text, flags=re.MULTILINE)}

    def has_kernel(name):
        (entry,) = yaml.safe_load(f"- func:{sources[name]}")
        backends = re.findall(r"\w+", " ".join(entry.get("dispatch", {})))
        if "MPS" in backends or any(re.fullmatch(r"Composite\w+Autograd(NonFunctional)?", each) for each in backends):
            return True
        if "structured_delegate" in entry:
            return has_kernel(entry["structured_delegate"])
        return not backends  # it is written in terms of other operators

    assert not has_kernel("mkldnn_linear")
    assert not [name for name in sorted(ALLOWED) if not has_kernel(name)]


@pytest.mark.parametrize("name", MAIN_METHODS)
def test_the_host_does_not_wait_between_forward_and_backward(name):
    assert not recording_of(name).waits


@pytest.mark.parametrize("name", ["lpl_performance", "ldam", "la_isda_lpl"])
def test_soft_targets_need_no_wait_and_only_listed_operators(name):
    class Mixed(SingleLabelClassifier):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return (batch[0], mixed(batch[1])) if self.trainer.training else batch

    loss = CrossEntropy(beta=0.9, label_smoothing=0.1)
    model = Mixed(Features(), head=CosineHead(), perturbation=METHODS[name][0](), loss=loss)
    model.perturbation._checks_left = 1
    recorder = record(model, loader())
    assert not recorder.waits
    assert_fit_for_apple_gpus(recorder.operators.seen)


@pytest.mark.parametrize("mixing", [Mixup(), CutMix(rare_partners=True)])
def test_mixing_needs_no_wait_and_only_listed_operators(mixing):
    inputs, target = vectors().tensors
    model = SingleLabelClassifier(torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 4)), mixing=mixing)
    recorder = record(model, DataLoader(TensorDataset(inputs.view(-1, 1, 2, 3), target), 8))
    assert not recorder.waits
    assert_fit_for_apple_gpus(recorder.operators.seen)


def test_a_wait_or_an_upload_would_be_noticed():
    class Waiting(SingleLabelClassifier):
        def compute_loss(self, inputs, target):
            return super().compute_loss(inputs, target) * inputs.new_tensor(target.tolist()).unique().sum()

    assert record(Waiting(Features(), lr=0), loader()).waits == {"tolist", "new_tensor", "_unique2"}
