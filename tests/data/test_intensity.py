"""One range and one choice of channels, from the training images to everything that reads an image."""

import hashlib
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from lightning.pytorch import Trainer
from PIL import Image

from lpl_lightning import LongTailDataModule, LPLError, SingleLabelClassifier
from lpl_lightning.data import DataInfo, ScaledPhotos, open_image
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.images import Intensity, fit_intensity
from lpl_lightning.data.images.intensity import common_range, range_of_plane
from lpl_lightning.features.cache import image_key
from lpl_lightning.modules import Classifier
from lpl_lightning.readers.reading import read_prediction_data
from lpl_lightning.runs.outcomes import LARGE, Finding, example_of, picture_of
from lpl_lightning.utilities.parts import describe
from tests.support import layouts, photos, scientific
from tests.support.commands import Flat, rows
from tests.support.scientific import among_noise, five_channels, folders, shape, twelve_bits


def training_split(root="d", **options):
    (data := LongTailDataModule(root, **options)).setup("fit")
    return data.splits["train"]


def grey(image):
    return np.asarray(image.convert("L")).astype(int)


def with_odd_pixels(values, *odd):
    values.flat[: 9 * len(odd) : 9] = odd
    return values


@pytest.mark.parametrize(
    ("suffix", "stored"),
    [
        (".tif", lambda values: (4095 * values).astype(np.uint16)),
        (".png", lambda values: with_odd_pixels((200 + 400 * values).astype(np.uint16), 65535, 0)),
        (".tif", lambda values: with_odd_pixels((1.3 * values - 0.1).astype(np.float32), np.nan, np.inf)),
        (".tif", lambda values: (1e-6 * values).astype(np.float32)),
        (".tif", lambda values: (2000 * values - 1000).astype(np.int32)),
    ],
)
def test_deep_images_get_full_contrast(suffix, stored):
    folders(lambda path, values: Image.fromarray(stored(values)).save(path), suffix)
    np.testing.assert_allclose(grey(raw_image(training_split(), 0))[1:], 255 * shape("bar", 1)[1:], atol=12)


def test_a_range_covers_what_is_real_wherever_the_values_lie():
    random = np.random.default_rng(0)
    for _ in range(30):
        scale, offset = 10.0 ** random.integers(-6, 6), random.normal(0, 5)
        planes = random.uniform(0, 0.1, (9, 40, 40))
        planes[:, 5:7, 5:7] = 1  # a spot that is too small for a percentile
        planes[:, random.integers(10, 40)] = np.nan
        planes[:, 0, 0] = 1e3
        planes[0, 20:30, 20:30] = 1e3  # one overexposed image
        low, high = common_range([range_of_plane(scale * (plane + offset)) for plane in planes])
        assert -0.05 < low / scale - offset < 0.01 and 1 <= high / scale - offset < 1.2


@pytest.mark.parametrize("fill", [-9999, -32768, np.finfo(np.float32).min])
def test_undeclared_fill_values_do_not_set_the_range(fill):
    assert range_of_plane(np.array([[fill, fill, 2, 2, 5, 5]] * 2, np.float32)) == (2, 5)


def test_fine_details_are_not_clipped():
    plane = np.full((40, 40), 1000, np.uint16)
    plane[:9, :9] = 200
    plane[20, 20], plane[30, 30] = 100, 60000
    assert range_of_plane(plane) == (100, 1000)


def test_brightness_is_kept_also_that_of_a_rare_class():
    for name, count, level in (("dim", 400, 500), ("bright", 1, 1200), ("dim2", 400, 500)):
        Path("d", name).mkdir(parents=True)
        for number in range(count):
            Image.fromarray(np.array([[0, level]] * 2, np.uint16).repeat(2, 1)).save(f"d/{name}/{number}.png")
    intensity = training_split(bad_files="unchecked").intensity
    dim, bright = (grey(open_image(f"d/{name}/0.png", intensity=intensity)).max() for name in ("dim", "bright"))
    assert bright > 245 and dim / bright == pytest.approx(500 / 1200, abs=0.01)


@pytest.mark.parametrize("channel", range(1, 8))
def test_each_channel_reaches_the_network_whole_whatever_its_scale(channel):
    scales = 4.0 ** np.arange(7)[:, None, None]
    paths = folders(lambda path, values: tifffile.imwrite(path, scales * among_noise(values, channel, 7)), count=1)
    intensity = fit_intensity(paths).intensity
    tiles = grey(open_image(paths[0], intensity=intensity)).reshape(3, 16, 3, 16).swapaxes(1, 2).reshape(9, 16, 16)
    np.testing.assert_allclose(tiles[channel - 1], 255 * shape("bar", 1), atol=8)


@pytest.mark.parametrize("declared", ["unspecified", "unassalpha"])
def test_near_infrared_counts_even_when_it_is_called_alpha(declared):
    def write(path, values):
        bands = (250 * among_noise(values, 4, 4)).astype(np.uint8).transpose(1, 2, 0)
        tifffile.imwrite(path, bands, photometric="rgb", extrasamples=[declared])

    bands = tifffile.imread(folders(write)[0])
    side_by_side = np.hstack([bands[..., :3], bands[..., [3, 3, 3]]])
    np.testing.assert_array_equal(raw_image(training_split(), 0), side_by_side)
    np.testing.assert_array_equal(raw_image(training_split(channels="4, 1,2"), 0), bands[..., [3, 0, 1]])
    np.testing.assert_array_equal(grey(raw_image(training_split(channels=4), 0)), bands[..., 3])


def test_pictures_keep_their_pixels_and_cache_keys_and_a_range_changes_the_key():
    def write(path, values):
        picture = Image.fromarray((255 * values).astype(np.uint8)).convert("RGB")
        picture.putalpha(Image.fromarray(values > 0.5))
        picture.save(path, compression="tiff_lzw")

    paths = folders(write)
    split = training_split()
    assert split.intensity is None
    assert image_key(split, 0) == hashlib.sha256(Path(paths[0]).read_bytes()).hexdigest()[:32]
    ranges = [None, Intensity([0], [9]), Intensity([0], [8])]
    assert len({image_key(replace(split, intensity=each), 0) for each in ranges}) == 3
    for path in (paths[0], str(layouts.image("a.jpg")), str(layouts.image("a.gif"))):
        assert open_image(path, intensity=ranges[1]).tobytes() == open_image(path).tobytes()


def test_wrong_channels_are_named():
    paths = folders(five_channels)
    for wrong in (0, "1,1", "red", [], 6):
        with pytest.raises(LPLError, match="counted from 1"):
            training_split(channels=wrong)
    twelve_bits(paths[1], shape("bar"))
    with pytest.raises(LPLError, match=r"1.tif \(it has 1 channel\(s\), and the training images 5; --data.channels"):
        training_split()
    assert len(training_split(channels=1)) == 8


def test_the_model_keeps_its_range_for_other_images(lpl):
    folders(five_channels, root="d/train")
    folders(lambda path, values: five_channels(path, values / 4), root="d/test", count=1)
    lpl(*photos.fit(), "--data.channels", "4,1")
    model = Classifier.load_from_checkpoint("run/checkpoints/last.ckpt").eval()
    intensity = model.data_info.intensity
    assert intensity.channels == [4, 1] and intensity.high == pytest.approx([4000, 4000], rel=0.02)

    predict = ["predict", "--ckpt_path=run/checkpoints/last.ckpt", "--data.root=d/test", "--output=p.csv"]
    lpl(*predict)
    for row in rows("p.csv"):
        image = open_image(row["path"], intensity=intensity)
        assert 55 < np.asarray(image)[..., 0].max() < 66
        expected = model.predict_step(model.data_info.build_transform()(image)[None], 0).max()
        assert float(row["probability_1"]) == pytest.approx(expected.item(), abs=1e-4)
        held = read_prediction_data(tifffile.imread(row["path"]), intensity=intensity).splits["predict"]
        assert raw_image(held, 0).tobytes() == image.tobytes()
    assert "keeps to that" in lpl(*predict, "--data.channels=2", fails=True)


def test_a_model_from_before_ranges_keeps_its_scaling_and_the_run_warns():
    paths = folders(twelve_bits)
    model = SingleLabelClassifier(Flat())
    model.bind(DataInfo("single_label", ["a", "b", "c"], [1, 1, 1], 3, describe(ScaledPhotos(16))))
    with pytest.warns(UserWarning, match="8 of 8 sampled predict images come out nearly blank"):
        (found,) = Trainer(logger=False, accelerator="cpu").predict(model, LongTailDataModule(predict_root="d"))
    as_before = Image.fromarray((tifffile.imread(paths[0]) / 257).round().astype(np.uint8)).convert("RGB")
    torch.testing.assert_close(found[0], model.predict_step(ScaledPhotos(16)(as_before)[None], 0)[0])


def test_a_given_range_wins_and_only_blank_images_are_warned_of():
    folders(twelve_bits)
    with pytest.warns(UserWarning, match="nearly blank"):
        assert training_split(intensity_range=[0, 65535]).intensity == Intensity([0], [65535])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*nearly blank")
        training_split()
    with pytest.raises(LPLError, match="a low and a higher"):
        training_split(intensity_range=[5, 5])
    with pytest.raises(LPLError, match="8-bit images are never scaled"):
        training_split(layouts.folders("pictures"), intensity_range=[0, 9])


def test_thumbnails_use_the_range():
    folders(twelve_bits)
    example = json.loads(json.dumps(example_of(Finding(0, 0, 1, 0.5), training_split())))
    assert grey(picture_of(example, LARGE)).max() > 230


def test_patients_are_groups_and_stay_out_of_the_results(lpl):
    def write(path, values):
        patient = {"PatientID": f"ZQ77{Path(path).stem}", "PatientName": "Quill^Ada"}
        scientific.dicom(path, (4000 * values).astype(np.uint16), **patient)

    folders(write, ".dcm")
    assert training_split().groups.tolist()[:4] == training_split().groups.tolist()[4:]
    printed = lpl("inspect", "d") + lpl(*photos.fit()) + lpl("report", "run")
    assert "Groups of images: 4" in printed and "12-bit DICOM" in printed
    written = printed.encode() + b"".join(path.read_bytes() for path in Path("run").rglob("*.*"))
    assert b"ZQ77" not in written and b"Quill" not in written

    folders(lambda path, values: scientific.dicom(path, np.eye(4, dtype=np.uint16), PatientID="anonymous"), ".dcm", "e")
    assert "same PatientID" in lpl("inspect", "e")


def test_inspect_says_depth_channels_and_range_and_draws_them(lpl):
    folders(five_channels)
    pixels = json.loads(lpl("inspect", "d", "--json"))["pixels"]
    assert (pixels["depths"], pixels["num_channels"]) == (["16-bit"], 5)
    printed = lpl("inspect", "d", "--data.channels", "4", "--contact_sheet", "sheet.png")
    assert "Pixels: 16-bit, 5 channels, range 0 to 4000 in channel 4." in printed
    first = Image.open("sheet.png").crop((4, 26, 164, 186)).resize((16, 16), Image.Resampling.NEAREST)
    np.testing.assert_allclose(grey(first), 255 * shape("bar", 1), atol=20)
    assert ".png or .jpg" in lpl("inspect", "d", "--contact_sheet", "labels.csv", fails=True)
