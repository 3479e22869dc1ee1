"""From decoded images to network input. Images travel as uint8 and become floats on the device."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import v2

from lpl_lightning.networks.base import IMAGENET_MEAN, IMAGENET_STD
from lpl_lightning.utilities.messages import LPLError, check_choice, check_range
from lpl_lightning.utilities.parts import Part, arguments_of

DRAWS_PER_IMAGE = 8


@lru_cache(maxsize=32)
def _pixel_statistics(mean: tuple[float, ...], std: tuple[float, ...], device: torch.device) -> Tensor:
    """Return both as (2, 3, 1, 1), for pixels up to 255. They are kept, since an upload would make a GPU wait."""
    with torch.inference_mode(False):
        return 255 * torch.tensor([mean, std], dtype=torch.float32, device=device)[:, :, None, None]


class Transform(Part):
    """Stretches images to a square and normalises them. Subclasses add augmentation.

    Args:
        size: Side of the network's input.
        mean: Per channel, for pixels from 0 to 1.
        std: Per channel.

    Attributes:
        in_memory: Resize all images once and keep them, instead of decoding them every epoch.
        per_image: Whether :meth:`augment` does anything to an image that is already resized.
    """

    in_memory = False
    per_image = True

    def __init__(
        self, size: int = 224, *, mean: Sequence[float] = IMAGENET_MEAN, std: Sequence[float] = IMAGENET_STD
    ) -> None:
        check_range("size", size, 1)
        if len(mean) != 3 or len(std) != 3 or min(std) <= 0:
            raise LPLError(f"mean and std need three numbers each, std positive ones, not {mean} and {std}.")
        self.size = size
        self.mean = tuple(mean)
        self.std = tuple(std)

    def suited_to(self, network: nn.Module | None) -> "Transform":
        """Return the transform to use with this network. One that states its size, mean and std returns itself."""
        return self

    def resize(self, image: Image.Image) -> Image.Image:
        """Bring one image to the input size, for evaluation."""
        return image.resize((self.size, self.size), Image.Resampling.BILINEAR)

    def augment(self, image: Image.Image) -> Image.Image:
        """Bring one image to the input size, for training. The random generators are seeded per image."""
        return self.resize(image)

    def finish(self, images: Tensor, draws: Tensor | None = None) -> Tensor:
        """Turn a uint8 batch (B, 3, H, W) into input. Training augments by the uniform numbers ``draws`` (B, 8)."""
        mean, std = _pixel_statistics(tuple(self.mean), tuple(self.std), images.device)
        return (images.float() - mean).div_(std)

    def __call__(self, image: Image.Image) -> Tensor:
        """Apply the evaluation transform to one RGB image."""
        return self.finish(v2.functional.pil_to_tensor(self.resize(image)).unsqueeze(0))[0].contiguous()


class SmallImages(Transform):
    """For CIFAR-sized images: kept in memory, then shifted and flipped per batch on the device.

    Args:
        size: Side of the network's input; other sizes are stretched to it.
        padding: Largest shift in pixels.
        padding_mode: What a shift brings into view.
        flip: Mirror half of the images.
        auto_augment: Apply AutoAugment's CIFAR-10 policy, per image in the loader.
        cutout: Side of a square that is blanked, or 0.
        mean: Per channel, for pixels from 0 to 1.
        std: Per channel.
    """

    in_memory = True

    def __init__(
        self,
        size: int = 32,
        *,
        padding: int = 4,
        padding_mode: Literal["constant", "reflect"] = "constant",
        flip: bool = True,
        auto_augment: bool = False,
        cutout: int = 0,
        mean: Sequence[float] = IMAGENET_MEAN,
        std: Sequence[float] = IMAGENET_STD,
    ) -> None:
        super().__init__(size, mean=mean, std=std)
        check_range("padding", padding, 0, size - 1)
        check_choice("padding_mode", padding_mode, "constant", "reflect")
        check_range("cutout", cutout)
        self.padding = padding
        self.padding_mode = padding_mode
        self.flip = flip
        self.cutout = cutout
        self.per_image = auto_augment or type(self).augment is not SmallImages.augment
        self._policy = v2.AutoAugment(v2.AutoAugmentPolicy.CIFAR10, fill=128) if auto_augment else None

    def augment(self, image: Image.Image) -> Image.Image:
        return self._policy(self.resize(image)) if self._policy else self.resize(image)

    def finish(self, images: Tensor, draws: Tensor | None = None) -> Tensor:
        if draws is None or not len(images):
            return super().finish(images)
        if self.flip:
            images = torch.where(draws[:, 0, None, None, None] < 0.5, images.flip(3), images)
        if self.padding:
            top, left = (draws[:, 1:3] * (2 * self.padding + 1)).long().unbind(1)
            padded = F.pad(images, [self.padding] * 4, self.padding_mode)
            windows = padded.unfold(2, self.size, 1).unfold(3, self.size, 1)
            images = windows[torch.arange(len(images), device=images.device), :, top, left]
        images = super().finish(images)
        if self.cutout:
            offset = torch.arange(self.size, device=images.device) - (draws[:, 3:5, None] * self.size).long()
            inside = (offset >= -(self.cutout // 2)) & (offset < self.cutout - self.cutout // 2)
            images.masked_fill_(inside[:, 0, None, :, None] & inside[:, 1, None, None, :], 0)
        return images


class CroppedPhotos(Transform):
    """The ImageNet recipe: a random resized crop and flip in training, and a centre crop in evaluation.

    Args:
        size: Side of the network's input. Evaluation first scales the shorter side to 8/7 of it.
        min_area: Smallest share of the image that a training crop keeps.
        flip: Mirror half of the images.
        jitter: By what share training varies the brightness, the contrast and the saturation.
        mean: Per channel, for pixels from 0 to 1.
        std: Per channel.
    """

    def __init__(
        self,
        size: int = 224,
        *,
        min_area: float = 0.08,
        flip: bool = True,
        jitter: float = 0.0,
        mean: Sequence[float] = IMAGENET_MEAN,
        std: Sequence[float] = IMAGENET_STD,
    ) -> None:
        super().__init__(size, mean=mean, std=std)
        check_range("min_area", min_area, 0, 1, open_low=True)
        check_range("jitter", jitter, 0, 1)
        colours = [v2.ColorJitter(jitter, jitter, jitter)] if jitter else []
        crop = v2.RandomResizedCrop(size, (min_area, 1))
        self._augment = v2.Compose([crop, v2.RandomHorizontalFlip(0.5 * flip), *colours])

    def resize(self, image: Image.Image) -> Image.Image:
        side = min(image.size) * 7 / 8  # cropping first keeps a very long image from being scaled up whole
        left, top = (image.width - side) / 2, (image.height - side) / 2
        return image.resize((self.size, self.size), Image.Resampling.BILINEAR, (left, top, left + side, top + side))

    def augment(self, image: Image.Image) -> Image.Image:
        return self._augment(image)


class WholePhotos(Transform):
    """For multi-label data, where a tight crop would lose labels: the image is stretched to a square.

    Training crops each side to between 80 and 100% first, and flips, as Wu et al. (2020) do.

    Args:
        size: Side of the network's input.
        colour: Also distort brightness, contrast, saturation and hue and swap channels, each with chance 0.5.
        flip: Mirror half of the images.
        mean: Per channel, for pixels from 0 to 1.
        std: Per channel.
    """

    def __init__(
        self,
        size: int = 224,
        *,
        colour: bool = False,
        flip: bool = True,
        mean: Sequence[float] = IMAGENET_MEAN,
        std: Sequence[float] = IMAGENET_STD,
    ) -> None:
        super().__init__(size, mean=mean, std=std)
        self._distort = v2.RandomPhotometricDistort(p=0.5) if colour else v2.Identity()
        self._flip = v2.RandomHorizontalFlip(0.5 * flip)

    def augment(self, image: Image.Image) -> Image.Image:
        box = _random_box(image, 0.8)
        return self._flip(self._distort(image.resize((self.size, self.size), Image.Resampling.BILINEAR, box)))


class ScaledPhotos(Transform):
    """For pretrained networks: the whole image, however small, is stretched to the network's size, bicubically.

    Training crops a little first, and flips.

    Args:
        size: Side of the network's input. None takes the backbone's.
        min_side: Smallest share of each side that a training crop keeps.
        flip: Mirror half of the images.
        mean: Per channel, for pixels from 0 to 1. None takes the backbone's.
        std: Likewise.
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        min_side: float = 0.85,
        flip: bool = True,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
    ) -> None:
        super().__init__(224 if size is None else size, mean=mean or IMAGENET_MEAN, std=std or IMAGENET_STD)
        check_range("min_side", min_side, 0, 1, open_low=True)
        self.min_side = min_side
        self.flip = flip

    def suited_to(self, network: nn.Module | None) -> Transform:
        arguments = arguments_of(self)
        stated: dict[str, Any] = {name: getattr(network, f"input_{name}", None) for name in ("size", "mean", "std")}
        left_open = {name: value for name, value in stated.items() if name in arguments and arguments[name] is None}
        return type(self)(**(arguments | left_open)) if left_open else self

    def resize(self, image: Image.Image) -> Image.Image:
        return image.resize((self.size, self.size), Image.Resampling.BICUBIC)

    def augment(self, image: Image.Image) -> Image.Image:
        box = _random_box(image, self.min_side)
        cropped = image.resize((self.size, self.size), Image.Resampling.BICUBIC, box)
        if self.flip and torch.rand(()) < 0.5:
            return cropped.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        return cropped


def _random_box(image: Image.Image, min_side: float) -> tuple[float, float, float, float]:
    """Return a crop that keeps between ``min_side`` and all of each side."""
    across, down, left, top = torch.rand(4).tolist()
    width = image.width * (1 - (1 - min_side) * across)
    height = image.height * (1 - (1 - min_side) * down)
    left *= image.width - width
    top *= image.height - height
    return left, top, min(image.width, left + width), min(image.height, top + height)


def default_transform(
    sample: Sequence[Image.Image], *, multilabel: bool, network: nn.Module | None = None
) -> Transform:
    """Follow the backbone's mean, std and size. Images of up to 64 pixels keep their size where it allows that."""
    mean = getattr(network, "input_mean", IMAGENET_MEAN)
    std = getattr(network, "input_std", IMAGENET_STD)
    needs_size = getattr(network, "needs_input_size", False)
    size = getattr(network, "input_size", 224)
    if size <= 64 and not needs_size:  # a network made for small images takes photographs too
        size = 224
    side = max(max(image.size) for image in sample)
    if side <= 64 and needs_size:
        return ScaledPhotos(size, mean=mean, std=std)
    if side <= 64:
        return SmallImages(side, padding=side // 8, mean=mean, std=std)
    if multilabel:
        return WholePhotos(size, mean=mean, std=std)
    return CroppedPhotos(size, min_area=0.35, mean=mean, std=std)
