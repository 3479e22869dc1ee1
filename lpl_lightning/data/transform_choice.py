"""Which transform a run uses: the given one, or else the trained model's, or else one that suits the images."""

from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image
from torch import nn

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.transforms import ScaledPhotos, Transform, default_transform
from lpl_lightning.utilities.messages import LPLError
from lpl_lightning.utilities.parts import describe_or_none

_SAMPLE_SIZE = 8


class TransformChoice:
    """Remembers what the user gave, so that the choice can be made again for another model.

    Attributes:
        current: The transform in use. It stays None for inputs that are not images.
    """

    def __init__(self, given: Transform | None, *, multilabel: bool) -> None:
        if not isinstance(given, Transform | None):
            raise LPLError("transform must be an lpl_lightning.data.Transform. Put other transforms in your Dataset.")
        self.given = given
        self.current = given
        self.multilabel = multilabel

    def choose(self, split: Split, network: nn.Module | None, trained: DataInfo | None) -> None:
        """Choose for this network, which ``trained`` describes if it has been trained, and for images like these."""
        if self.given is not None:
            self._switch_to(self.given.suited_to(network))
        elif trained is not None and trained.transform:
            if describe_or_none(self.current) != trained.transform:
                self.current = trained.build_transform()
        elif trained is None or self.current is None:
            sample = _sample_images(split)
            if sample and trained is not None:
                raise LPLError("The model has no stored transform for images. Give the one it was trained with.")
            if sample:
                usual = default_transform(sample, multilabel=self.multilabel, network=network)
                has_tiles = split.intensity is not None and split.intensity.num_tiles > 1
                self._switch_to(_for_tiles(usual) if has_tiles else usual)

    def update(self, split: Split, network: nn.Module | None, trained: DataInfo | None) -> None:
        """Choose again, as a checkpoint may have been loaded since. A choice made from other images stands."""
        if self.current is None or self.given is not None or trained is not None:
            self.choose(split, network, trained)

    def _switch_to(self, transform: Transform) -> None:
        """Keep an equal transform, and with it the images that were loaded for it."""
        description = describe_or_none(transform)
        if description is None or description != describe_or_none(self.current):
            self.current = transform


def _for_tiles(usual: Transform) -> Transform:
    """A tight crop would lose channels that lie side by side, and a flip would swap them."""
    return ScaledPhotos(usual.size, min_side=0.95, flip=False, mean=usual.mean, std=usual.std)


def _sample_images(split: Split) -> list[Image.Image]:
    """Return images from all over the split, or none if its inputs are something else."""
    stride = max(1, len(split) // _SAMPLE_SIZE)
    with isolate_rng():
        sample = [raw_image(split, image) for image in range(0, len(split), stride)]
    return sample if isinstance(sample[0], Image.Image) else []
