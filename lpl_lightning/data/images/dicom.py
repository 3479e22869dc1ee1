"""DICOM files, as a viewer shows them."""

import warnings
import zlib
from typing import Any

import numpy as np

from lpl_lightning.data.images.intensity import Samples
from lpl_lightning.data.images.pictures import DICOM_EXTENSIONS
from lpl_lightning.data.limits import MAX_PIXELS, check_image_size

_IMPLICIT = "1.2.840.10008.1.2"
_EXPLICIT = "1.2.840.10008.1.2.1"
_DEFLATED = "1.2.840.10008.1.2.1.99"


def is_dicom(path: str, start: bytes) -> bool:
    """Old files have no preamble, and begin with the data set's group 8."""
    return start[128:132] == b"DICM" or (start[:2] == b"\x08\0" and str(path).lower().endswith(DICOM_EXTENSIONS))


def read_dicom(path: str) -> Samples:
    """Return the middle frame. With a window it is ready to be shown; without, it is in the modality's units."""
    from pydicom import pixels

    header = _read_header(path)
    if not header.get("Rows") or not header.get("Columns"):
        raise ValueError("a DICOM file that holds no image")
    frames = max(1, int(header.get("NumberOfFrames") or 1))
    check_image_size(header.Columns, header.Rows, header.Columns * header.Rows * header.get("SamplesPerPixel", 1))
    _take_frame_settings(header, frames // 2)
    stored = _decode_frame(path, header, frames // 2)
    depth = f"{header.get('BitsStored') or header.BitsAllocated}-bit DICOM"
    note = "Of several DICOM frames, only the middle one is used." if frames > 1 else ""
    if header.PhotometricInterpretation == "PALETTE COLOR":
        colours = pixels.apply_color_lut(stored, header)[..., :3]
        is_8_bit = header.RedPaletteColorLookupTableDescriptor[2] == 8 and colours.max() < 256  # stored in 16 or not
        return Samples(
            _as_bytes(colours / (255 if is_8_bit else np.iinfo(colours.dtype).max)), depth, is_colour=True, note=note
        )
    if stored.ndim == 3:
        return Samples(stored, depth, is_colour=True, note=note)

    values = pixels.apply_modality_lut(stored, header)
    is_inverted = header.PhotometricInterpretation == "MONOCHROME1"
    brightness = _through_window(values, header)
    if brightness is not None:
        shown = _as_bytes(1 - brightness if is_inverted else brightness)
        return Samples(shown[..., None], f"{depth} through its window", note=note)
    if is_inverted:
        values = _inverted(values, header)
    if header.get("PixelPaddingValue") is not None and values.dtype != np.uint8:
        values = np.where(stored == header.PixelPaddingValue, np.float32("nan"), values)
    return Samples(values[..., None], depth, note=note)


def patient_of(path: str) -> str | None:
    """Return the file's PatientID, if it has one and can be read."""
    try:
        return str(_read_header(path).get("PatientID") or "").strip() or None
    except Exception:  # the check of the files reports it
        return None


def _read_header(path: str) -> Any:
    import pydicom

    warnings.filterwarnings("ignore", module="pydicom")  # it quotes the values that it finds odd, names among them
    try:
        meta = pydicom.filereader.read_file_meta_info(path)
    except pydicom.errors.InvalidDicomError:
        with open(path, "rb") as file:
            if not is_dicom(path, file.read(2)):
                raise
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        is_implicit, _ = header.original_encoding
        header.file_meta.TransferSyntaxUID = pydicom.uid.UID(_IMPLICIT if is_implicit else _EXPLICIT)
        return header
    if meta.get("TransferSyntaxUID") == _DEFLATED:
        _check_inflated_size(path, 144 + meta.FileMetaInformationGroupLength)
    return pydicom.dcmread(path, stop_before_pixels=True)


def _check_inflated_size(path: str, start: int) -> None:
    """pydicom inflates such a file whole before it reads the image's size."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    size = 0
    with open(path, "rb") as file:
        file.seek(start)
        while chunk := file.read(2**14):
            size += len(inflater.decompress(chunk))
            if size > 2 * MAX_PIXELS:
                raise ValueError(f"over the limit of {2 * MAX_PIXELS:,} bytes for a deflated DICOM file")


def _take_frame_settings(header: Any, frame: int) -> None:
    """Enhanced files keep their rescale and window in groups: one for all frames, and one for each."""
    shared = header.get("SharedFunctionalGroupsSequence", [])[:1]
    own = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for group in (*shared, *own):
        for name in ("PixelValueTransformationSequence", "FrameVOILUTSequence"):
            for settings in group.get(name, [])[:1]:
                header.update(settings)
    for name, neutral in (("RescaleSlope", 1), ("RescaleIntercept", 0)):
        if header.get(name, neutral) is None:  # an empty one is absent
            setattr(header, name, neutral)


def _decode_frame(path: str, header: Any, frame: int) -> np.ndarray:
    from pydicom import dcmread, pixels

    syntax = header.file_meta.TransferSyntaxUID
    source: Any = path  # from a path only the one frame is read, which pydicom cannot do for every file
    if syntax == _DEFLATED or header.preamble is None:
        source = dcmread(path, force=True)
        source.file_meta.TransferSyntaxUID = syntax
    try:
        return pixels.pixel_array(source, index=frame)
    except RuntimeError as error:
        plugins = pixels.get_decoder(syntax)
        if any(missing.startswith("pylibjpeg") for missing in plugins.missing_dependencies):
            cure = "pip install pylibjpeg pylibjpeg-libjpeg"
            raise ValueError(f"{syntax.name} may need the extra `codecs`: {cure}") from error
        raise


def _through_window(values: np.ndarray, header: Any) -> np.ndarray | None:
    """Return the brightness from 0 to 1, or None if the file has neither a table nor a usable window."""
    from pydicom.pixels.processing import apply_windowing

    if header.get("VOILUTSequence"):
        table = header.VOILUTSequence[0]
        _, first, bits = table.LUTDescriptor
        order = "<" if header.file_meta.TransferSyntaxUID.is_little_endian else ">"
        levels = (
            np.frombuffer(table.LUTData, f"{order}u2") if isinstance(table.LUTData, bytes) else np.array(table.LUTData)
        )
        return levels.take(values.astype(np.int64) - first, mode="clip") / (2**bits - 1)
    if header.get("WindowCenter") is None or header.get("WindowWidth") is None:
        return None
    try:
        black, white = apply_windowing(np.array([-np.inf, np.inf]), header)
    except ValueError:  # a width of 0 is how some programs say that there is none
        return None
    return (apply_windowing(values, header) - black) / (white - black)


def _inverted(values: np.ndarray, header: Any) -> np.ndarray:
    """Mirror the values within all that the file could hold, so that they compare with those of MONOCHROME2."""
    from pydicom.pixels import apply_modality_lut

    lowest = -(2 ** (header.BitsStored - 1)) if header.PixelRepresentation else 0
    limits = apply_modality_lut(np.array([lowest, lowest + 2**header.BitsStored - 1]), header)
    return (limits.astype(np.float64).sum() - values).astype(values.dtype)


def _as_bytes(brightness: np.ndarray) -> np.ndarray:
    return (255 * brightness.clip(0, 1)).round().astype(np.uint8)
