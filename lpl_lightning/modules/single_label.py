"""The module for one class per image."""

from torch import Tensor, nn
from torchmetrics import Metric

from lpl_lightning.class_aware import Task
from lpl_lightning.losses import CrossEntropy
from lpl_lightning.metrics import CalibrationError, ClassAccuracy, ClassF1
from lpl_lightning.modules.classifier import Classifier


class SingleLabelClassifier(Classifier):
    """Classifies each image as one class. The arguments are those of :class:`Classifier`.

    It logs ``top1``, ``top5``, ``balanced_top1``, ``top1_many``, ``top1_medium``, ``top1_few``, ``macro_f1``,
    ``micro_f1``, ``ece`` and ``loss``, under ``val/`` and ``test/``. The default loss is cross-entropy.
    """

    task: Task = "single_label"
    headline = "top1"

    def default_loss(self) -> nn.Module:
        return CrossEntropy()

    def configure_metrics(self, num_classes: int) -> dict[str, Metric]:
        return {"accuracy": ClassAccuracy(num_classes), "ece": CalibrationError(), "f1": ClassF1(num_classes)}

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.softmax(1)
