"""Several backbones: side by side, or as candidates of which the training data will choose one."""

from collections.abc import Sequence
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.networks.base import Backbone
from lpl_lightning.utilities.messages import LPLError, check_choice, listing

_CANDIDATES = ("facebook/dinov2-small", "facebook/dinov2-base", "google/siglip-base-patch16-224")


class JoinedBackbones(Backbone):
    """Shows each image to all members, and joins their features. Each member's are scaled to the same length.

    Its input is normalised as its first member's. The others get theirs converted to their own mean and std.

    Args:
        members: Two or more backbones with the same input size.
    """

    def __init__(self, members: Sequence[Backbone]) -> None:
        super().__init__()
        if len(members) < 2:
            raise LPLError(f"JoinedBackbones needs two or more members, not {len(members)}.")
        sizes = [member.input_size for member in members]
        if len(set(sizes)) > 1:
            raise LPLError(f"Only backbones with the same input size can be joined. These have {listing(sizes)}.")
        self.layers = nn.ModuleList(members)
        self.name = " + ".join(getattr(member, "name", type(member).__name__) for member in members)
        self.num_features = sum(member.num_features for member in members)
        self.is_pretrained = all(getattr(member, "is_pretrained", True) for member in members)
        self.needs_input_size = any(member.needs_input_size for member in members)
        self.input_size = sizes[0]
        self.input_mean = members[0].input_mean
        self.input_std = members[0].input_std
        means = torch.tensor([list(member.input_mean) for member in members])[:, :, None, None]
        stds = torch.tensor([list(member.input_std) for member in members])[:, :, None, None]
        self.scale: Tensor = nn.Buffer(stds[0] / stds, persistent=False)
        self.shift: Tensor = nn.Buffer((means[0] - means) / stds, persistent=False)

    @property
    def members(self) -> list[Backbone]:
        return list(self.layers)  # type: ignore[call-overload]

    def forward(self, images: Tensor) -> Tensor:
        inputs = [images * scale + shift for scale, shift in zip(self.scale, self.shift, strict=True)]
        return self.join([member(own) for member, own in zip(self.members, inputs, strict=True)])

    @staticmethod
    def join(features: Sequence[Tensor]) -> Tensor:
        """Join the members' features, each (B, D_i), into (B, ΣD_i) with a root mean square of 1.

        >>> JoinedBackbones.join([torch.tensor([[30.0]]), torch.tensor([[-0.5]])])
        tensor([[ 1., -1.]])
        """
        length = (sum(part.shape[1] for part in features) / len(features)) ** 0.5
        return torch.cat([F.normalize(part, dim=1) for part in features], dim=1).mul_(length)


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
