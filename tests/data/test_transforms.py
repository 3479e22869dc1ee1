import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.transforms import v2

from lpl_lightning.data import CroppedPhotos, SmallImages, WholePhotos

RAW = {"mean": (0, 0, 0), "std": (1 / 255,) * 3}


@pytest.mark.parametrize("mode", ["constant", "reflect"])
def test_batch_augmentation_equals_flipping_padding_and_cropping_each_image(mode):
    images, draws = torch.randint(256, (50, 3, 8, 8), dtype=torch.uint8), torch.rand(50, 8)
    results = SmallImages(8, padding=2, padding_mode=mode, **RAW).finish(images, draws)
    for image, draw, result in zip(images, draws, results, strict=True):
        padded = v2.functional.pad(image.flip(2) if draw[0] < 0.5 else image, [2], padding_mode=mode)
        torch.testing.assert_close(result, v2.functional.crop(padded, int(draw[1] * 5), int(draw[2] * 5), 8, 8).float())


def test_cutout_blanks_a_square_in_training_only():
    transform, images = SmallImages(8, padding=0, cutout=4, **RAW), torch.ones(1, 3, 8, 8, dtype=torch.uint8)
    assert (transform.finish(images, torch.full((1, 8), 0.5))[0, :, 2:6, 2:6] == 0).all()
    assert transform.finish(images, torch.full((1, 8), 0.5)).count_nonzero() == 3 * 48
    assert transform.finish(images).all()


def test_evaluation_crop_is_the_usual_resize_and_centre_crop():
    picture = Image.fromarray(np.random.RandomState(0).randint(0, 256, (6, 9, 3), np.uint8)).resize((768, 512))
    reference = v2.functional.pil_to_tensor(v2.CenterCrop(224)(v2.Resize(256)(picture))).float()
    assert (CroppedPhotos(**RAW)(picture) - reference).abs().mean() < 1


@pytest.mark.parametrize(
    "transform", [CroppedPhotos(16), WholePhotos(16, colour=True), SmallImages(16, auto_augment=True)]
)
@pytest.mark.parametrize("size", [(1, 1), (500, 3), (20, 90)])
def test_any_size_becomes_the_input_size(transform, size):
    picture = Image.new("RGB", size)
    assert transform.augment(picture).size == transform.resize(picture).size == (16, 16)
