"""Each format's pixels, against the numbers that were written."""

import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from pydicom import dcmread, uid

from lpl_lightning import LPLError
from lpl_lightning.data import limits, open_image
from lpl_lightning.data.images import Intensity, UnreadableImageError, dicom
from lpl_lightning.data.images.opening import read_samples
from tests.support import scientific
from tests.support.scientific import item

VALUES = np.random.default_rng(0).integers(4096, size=(2, 3, 5, 6, 7), dtype=np.uint16)  # T, Z, C, Y, X
PLANES = VALUES[0, 0]
GREY = PLANES[0]
CHANNELS = PLANES.transpose(1, 2, 0)


def shown(path):
    return np.asarray(open_image(path))[..., 0].astype(int)


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        (GREY, {"byteorder": ">", "bigtiff": True}, GREY),
        (GREY, {"photometric": "miniswhite"}, 65535 - GREY),
        (GREY.astype(np.float64), {"compression": "zlib", "tile": (16, 16)}, GREY),
        (GREY.astype(np.int16) - 2000, {}, GREY - 2000.0),
        (CHANNELS[..., :3], {"photometric": "rgb"}, CHANNELS[..., :3]),
        (CHANNELS, {"photometric": "minisblack", "planarconfig": "contig"}, CHANNELS),
        (PLANES, {"photometric": "minisblack", "planarconfig": "separate"}, CHANNELS),
        (PLANES, {"imagej": True, "metadata": {"axes": "CYX"}}, CHANNELS),
        (PLANES, {"metadata": None}, CHANNELS),
        (PLANES, {"imagej": True, "metadata": {"axes": "ZYX"}}, PLANES.max(0)),
        (PLANES, {"imagej": True, "metadata": {"axes": "TYX"}}, GREY),
        (VALUES, {"ome": True, "metadata": {"axes": "TZCYX"}}, VALUES[0].max(0).transpose(1, 2, 0)),
        (np.tile(CHANNELS, (3, 3, 1)), {}, np.tile(CHANNELS, (3, 3, 1))),
        (VALUES.reshape(30, 6, 7), {}, VALUES.max((0, 1, 2))),
    ],
)
def test_the_axes_of_a_tiff_are_told_apart(written, options, expected):
    tifffile.imwrite("a.tif", written, **options)
    np.testing.assert_array_equal(read_samples("a.tif").values, np.atleast_3d(expected))


def test_pages_written_one_by_one_are_channels_but_a_thumbnail_is_not():
    for plane in PLANES:
        tifffile.imwrite("pages.tif", plane, append=True)
    for plane in (GREY, GREY[::2, ::2]):
        tifffile.imwrite("thumbnail.tif", plane, append=True)
    np.testing.assert_array_equal(read_samples("pages.tif").values, CHANNELS)
    assert read_samples("thumbnail.tif").values.shape == (6, 7, 1)


def test_what_a_geotiff_did_not_measure_is_not_a_number():
    tifffile.imwrite("a.tif", np.array([[-9999, 5]], np.int16), extratags=[(42113, "s", 0, "-9999")])
    np.testing.assert_array_equal(read_samples("a.tif").values.ravel(), [np.nan, 5])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_that_of_pillow(orientation):
    picture = Image.fromarray((GREY // 16).astype(np.uint8))
    picture.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(picture))
    picture.save("a.png", exif=picture.getexif())
    tifffile.imwrite("a.tif", GREY // 16, extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(shown("a.png"), expected)
    np.testing.assert_array_equal(read_samples("a.tif").values[..., 0], expected)
    assert ImageOps.exif_transpose(open_image("a.png")).size == expected.shape[::-1]


def test_odd_exif_tags_do_not_make_a_sound_image_unreadable():
    text_for_a_fraction = struct.pack("<HHI4s", 282, 2, 4, b"abc\0")
    tags = struct.pack("<HHHII", 2, 274, 3, 1, 6) + text_for_a_fraction + bytes(4)
    Image.new("RGB", (8, 4)).save("odd.jpg", exif=b"Exif\0\0II*\0\x08\0\0\0" + tags)
    Image.new("RGB", (8, 4)).save("broken.png", exif=b"Exif\0\0no tags at all")
    assert (open_image("odd.jpg").size, open_image("broken.png").size) == ((4, 8), (8, 4))


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_a_deep_png_keeps_its_low_bits(count):
    imagecodecs = pytest.importorskip("imagecodecs")
    Path("a.png").write_bytes(imagecodecs.png_encode(CHANNELS[..., :count].copy()))
    np.testing.assert_array_equal(read_samples("a.png").values, CHANNELS[..., :count])


def test_without_the_extras_common_files_are_read_and_others_name_the_cure():
    pytest.importorskip("imagecodecs")
    tifffile.imwrite("stack.tif", PLANES, compression="lzw")
    tifffile.imwrite("colour.tif", CHANNELS[..., :3], compression="lzw")
    Path("phone.heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(99))
    code = (
        "import sys, types\n"
        "sys.modules.update(imagecodecs=None, pillow_heif=None, pi_heif=None, torch=None)\n"
        "import lpl_lightning\n"
        "data = sys.modules['lpl_lightning.data'] = types.ModuleType('data')\n"
        "data.__path__ = [lpl_lightning.__path__[0] + '/data']\n"
        "from lpl_lightning.data.images.opening import read_samples\n"
        "for name in sys.argv[1:]:\n"
        "    try: print(read_samples(name).values.sum())\n"
        "    except ValueError as error: print(error)\n"
    )
    command = [sys.executable, "-c", code, "stack.tif", "colour.tif", "phone.heic"]
    stack, colour, phone = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert stack == str(PLANES.sum()) and "pip install imagecodecs" in colour and "pip install pillow-heif" in phone


def test_a_heic_photograph_is_turned_once():
    pillow_heif = pytest.importorskip("pillow_heif")
    picture, exif = Image.new("RGB", (64, 32)), Image.Exif()
    picture.paste("white", (0, 0, 32, 32))
    exif[274] = 6
    pillow_heif.from_bytes("RGB", picture.size, picture.tobytes()).save("a.HEIC", exif=exif.tobytes())
    assert b"irot" in Path("a.HEIC").read_bytes()
    assert shown("a.HEIC").shape == (64, 32) and shown("a.HEIC")[:24].min() > 230 and shown("a.HEIC")[40:].max() < 25


@pytest.mark.parametrize("photometric", ["MONOCHROME1", "MONOCHROME2"])
@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless])
def test_dicom_is_rescaled_then_windowed_then_inverted(photometric, syntax):
    tags = {"RescaleSlope": 0.5, "RescaleIntercept": -1024, "WindowCenter": [40, 9], "WindowWidth": [400, 9]}
    scientific.dicom("a.dcm", GREY, photometric, syntax=syntax, **tags)
    brightness = ((GREY * 0.5 - 1024 - 39.5) / 399 + 0.5).clip(0, 1)
    expected = 1 - brightness if photometric == "MONOCHROME1" else brightness
    np.testing.assert_allclose(shown("a.dcm"), 255 * expected, atol=0.51)


@pytest.mark.parametrize("tags", [{}, {"WindowCenter": 0, "WindowWidth": 0}, {"WindowCenter": "", "WindowWidth": ""}])
def test_dicom_without_a_window_keeps_its_units(tags):
    rescale = {"RescaleSlope": 2, "RescaleIntercept": -1000}
    scientific.dicom("plain.dcm", GREY, **rescale, **tags)
    scientific.dicom("inverse.dcm", 4095 - GREY, "MONOCHROME1", **rescale, **tags)
    for path in ("plain.dcm", "inverse.dcm"):
        np.testing.assert_array_equal(read_samples(path).values[..., 0], 2.0 * GREY - 1000)


@pytest.mark.parametrize("implicit", [True, False])
def test_old_dicom_has_no_preamble(implicit):
    file = dcmread(scientific.dicom("a.dcm", GREY, PatientID="7"))
    file.preamble = None
    file.file_meta.clear()
    file.save_as("a.dcm", implicit_vr=implicit, little_endian=True)
    np.testing.assert_array_equal(read_samples("a.dcm").values[..., 0], GREY)
    assert dicom.patient_of("a.dcm") == "7"


def test_dicom_tables_frames_padding_and_colour():
    table = item(LUTDescriptor=[256, 1000, 8], LUTData=np.arange(256, dtype="<u2").tobytes())
    table[0]["LUTData"].VR, table[0]["LUTDescriptor"].VR = "OW", "US"
    np.testing.assert_array_equal(
        shown(scientific.dicom("a.dcm", GREY, VOILUTSequence=table)), GREY.clip(1000, 1255) - 1000
    )
    groups = item(FrameVOILUTSequence=item(WindowCenter=2048, WindowWidth=4096))
    scientific.dicom("frames.dcm", PLANES, SharedFunctionalGroupsSequence=groups)
    np.testing.assert_allclose(shown("frames.dcm"), PLANES[2] / 4095 * 255, atol=0.51)
    scientific.dicom("padded.dcm", np.array([[-2000, 7]], np.int16), bits=16, PixelPaddingValue=-2000)
    np.testing.assert_array_equal(read_samples("padded.dcm").values.ravel(), [np.nan, 7])
    colours = (CHANNELS[..., :3] // 16).astype(np.uint8)
    np.testing.assert_array_equal(open_image(scientific.dicom("colour.dcm", colours, "RGB", 8)), colours)


def test_files_past_the_limits_are_refused_by_their_headers(monkeypatch):
    tifffile.imwrite("wide.tif", CHANNELS, planarconfig="contig")
    with tifffile.TiffFile("wide.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(60_000)
    scientific.dicom("wide.dcm", GREY, Rows=60_000, Columns=60_000)
    tifffile.imwrite("many.tif", VALUES)
    scientific.dicom("deflated.dcm", VALUES.reshape(30, 6, 7), syntax=uid.DeflatedExplicitVRLittleEndian)
    tifffile.imwrite("bands.tif", np.zeros((2, 2, 1001), np.uint8), planarconfig="contig")
    with pytest.raises(LPLError, match="1,000 channels"):
        open_image("bands.tif")
    monkeypatch.setattr(limits, "MAX_VALUES", 1000)
    monkeypatch.setattr(dicom, "MAX_PIXELS", 1000)
    for path in ("wide.tif", "wide.dcm", "many.tif", "deflated.dcm"):
        with pytest.raises(LPLError, match="over the limit"):
            open_image(path, intensity=Intensity([0], [1]))


@pytest.mark.filterwarnings("ignore")
def test_damaged_files_give_an_image_or_a_named_error(monkeypatch, capfd):
    monkeypatch.setattr(limits, "MAX_PIXELS", 10_000)
    monkeypatch.setattr(limits, "MAX_VALUES", 100_000)
    tifffile.imwrite("a.tif", PLANES, imagej=True)
    tifffile.imwrite("b.tif", CHANNELS.astype(np.float32), planarconfig="contig", compression="zlib")
    scientific.dicom("c.dcm", GREY, WindowCenter=99, WindowWidth=999, PatientName="Quill^Ada")
    random = np.random.default_rng(0)
    outcomes = set()
    for name in ("a.tif", "b.tif", "c.dcm") * 60:
        content = np.fromfile(name, np.uint8)
        content[random.integers(len(content), size=3)] = random.integers(256, size=3)
        content[: random.choice([len(content), random.integers(len(content))], p=[0.8, 0.2])].tofile(f"bad-{name}")
        try:
            outcomes.add(open_image(f"bad-{name}", intensity=Intensity([0], [4095], [1])).mode)
        except UnreadableImageError as error:
            outcomes.add("refused")
            assert f"bad-{name}" in str(error) and "\n" not in str(error) and "Quill" not in str(error)
    assert outcomes == {"RGB", "refused"} and not capfd.readouterr().err


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "u2"])
def test_a_big_endian_tiff_is_read_rightly_or_names_the_extra(dtype, monkeypatch):
    values = (np.arange(48).reshape(6, 8) * 70 - 490 * (dtype != "u2")).astype(dtype)
    tifffile.imwrite("a.tif", values, byteorder=">", compression="zlib")

    def without_codecs(*_, **__):
        raise ValueError("requires the 'imagecodecs' package")

    monkeypatch.setattr(tifffile.TiffPageSeries, "asarray", without_codecs)
    if dtype == "u2":
        assert np.array_equal(read_samples("a.tif").values[..., 0], values)
    else:
        with pytest.raises(ValueError, match="pip install imagecodecs"):
            read_samples("a.tif")


def test_dicom_tables_of_eight_bits_and_an_empty_slope():
    stored = np.arange(0, 1024, 16, dtype=np.uint16).reshape(8, 8)
    table = scientific.item(LUTDescriptor=[1024, 0, 8])
    table[0].add_new("LUTData", "US", (np.arange(1024) // 4).tolist())
    scientific.dicom("voi.dcm", stored, VOILUTSequence=table)
    assert np.array_equal(read_samples("voi.dcm").values[..., 0], stored // 4)
    scientific.dicom("slope.dcm", stored, RescaleSlope=None, RescaleIntercept=5)
    assert np.array_equal(read_samples("slope.dcm").values[..., 0], stored + 5)
    palette = {}
    for colour in ("Red", "Green", "Blue"):
        palette[f"{colour}PaletteColorLookupTableDescriptor"] = [256, 0, 8]
        palette[f"{colour}PaletteColorLookupTableData"] = np.arange(256, dtype="<u2").tobytes()
    scientific.dicom("palette.dcm", (stored // 4).astype(np.uint8), "PALETTE COLOR", 8, **palette)
    assert np.array_equal(read_samples("palette.dcm").values[..., 1], stored // 4)
