"""A backbone that the training data has yet to choose."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from lpl_lightning.errors import LPLError, check_choice
from lpl_lightning.networks.base import Backbone

_CANDIDATES = ("facebook/dinov2-small", "facebook/dinov2-base", "google/siglip-base-patch16-224")


class BackboneChoice(Backbone):
    """Lets cross-validation choose the backbone, for a classifier with ``tuning``.

    When ``fit`` starts, the candidates and their pairs are compared on a sample of the training images. The winner then
    takes this object's place, in the classifier and in its checkpoints.

    Args:
        candidates: Names on huggingface.co, or folders, as ``TransformersBackbone`` takes them.
        precision: That of ``TransformersBackbone``, for all of them.
    """

    def __init__(self, candidates: Sequence[str] = _CANDIDATES, *, precision: Literal["int8"] | None = "int8") -> None:
        super().__init__()
        if isinstance(candidates, str) or not candidates:
            raise LPLError(
                "candidates must be a list of models, such as [facebook/dinov2-small, facebook/dinov2-base]."
            )
        check_choice("precision", precision, "int8", None)
        self.candidates = list(dict.fromkeys(map(str, candidates)))
        self.precision = precision

    def forward(self, images: Tensor) -> Tensor:
        raise LPLError("No backbone has been chosen yet. Fit the classifier, or load a checkpoint.")
