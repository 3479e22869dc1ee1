"""The module for one class per image, and that for any number of labels per image."""

from torch import Tensor, nn
from torchmetrics import Metric

from lpl_lightning.functional.targets import Task
from lpl_lightning.losses import BCE, CrossEntropy
from lpl_lightning.metrics import CalibrationError, ClassAccuracy, ClassF1, LabelAveragePrecision, LabelF1
from lpl_lightning.metrics.counters import mean_over_scored_labels
from lpl_lightning.modules.classifier import Classifier
from lpl_lightning.utilities.parts import with_inherited_arguments


@with_inherited_arguments
class SingleLabelClassifier(Classifier):
    """Classifies each image as one class.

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


@with_inherited_arguments
class MultiLabelClassifier(Classifier):
    """Gives each image any number of labels.

    It logs ``map``, ``map_head``, ``map_medium``, ``map_tail``, ``macro_f1``, ``micro_f1``, ``ece`` and ``loss``,
    under ``val/`` and ``test/``. The default loss is binary cross-entropy.
    """

    task: Task = "multi_label"
    headline = "map"

    def default_loss(self) -> nn.Module:
        return BCE()

    def configure_metrics(self, num_classes: int) -> dict[str, Metric]:
        unknown = self.has_unknown_targets
        return {
            "per_class": LabelAveragePrecision(num_classes, unknown=unknown),
            "ece": CalibrationError(multilabel=True, unknown=unknown),
            "f1": LabelF1(num_classes, thresholds=self.decision_thresholds(), unknown=unknown),
        }

    def summarise(self, results: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"map": mean_over_scored_labels(results["per_class"])} | super().summarise(results)

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.sigmoid()
