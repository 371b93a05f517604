"""Decoding one picture file, with all of its bands and all of its precision."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps

from torchsketch.backend.missing import LEAST_FILL, fill_values, warn_of_fill_value

_TIFF = (".tif", ".tiff")
SUFFIXES = {*_TIFF, ".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".ppm", ".pgm", ".pnm", ".pbm", ".webp"}
_FEW_LEVELS = 32  # of 256, that the upper byte of a 16-bit picture must span to stand for all of it


def _without(values: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """Return a picture (height, width, bands) whose missing cells have the mean of the others in their band."""
    means = np.ma.array(values, mask=is_missing).mean((0, 1), dtype=np.float64).filled(0)
    return np.where(is_missing, means.astype(values.dtype), values)


def without_fill_values(values: np.ndarray) -> np.ndarray:
    """Take fill values out of a picture before scaling and resizing hide them."""
    if values.itemsize == 1 or max(-float(values.min()), float(values.max())) < LEAST_FILL:
        return values
    found = [fill_values(band, lone=False) for band in np.moveaxis(values, 2, 0)]
    if not any(map(len, found)):
        return values
    warn_of_fill_value(np.concatenate(found)[0])
    return _without(values, np.stack([np.isin(values[..., band], each) for band, each in enumerate(found)], 2))


def _tiff(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Pillow reads those TIFFs that it gets right, since it knows more kinds of compression and of colour."""
    with tifffile.TiffFile(path) as file:
        page, series, alpha = file.pages.first, file.series[0], None
        if len(file.series) > 1 and any(part.shape != series.shape for part in file.series):
            raise ValueError("its pages differ in size")
        has_bands = tifffile.EXTRASAMPLE.UNSPECIFIED in page.extrasamples or page.samplesperpixel > 4
        is_swapped = file.byteorder == ">" and page.compression != tifffile.COMPRESSION.NONE
        is_deep_grey = page.samplesperpixel == 1 and page.dtype in (np.uint16, np.uint16 if is_swapped else np.float32)
        is_simple = (page.bitspersample <= 8 and page.dtype != np.int8) or is_deep_grey
        if is_simple and not has_bands and len(series.pages) == len(file.series) == 1:
            values, alpha = _by_pillow(path)
        else:
            axes = [series.axes.index(axis) + 1 for axis in "YX"]
            values = np.moveaxis(np.stack([part.asarray() for part in file.series]), axes, (0, 1))
            values = values.reshape(*values.shape[:2], -1)
        if (nodata := page.tags.valueof("GDAL_NODATA")) is not None:
            mark = float(nodata.replace(",", "."))
            values = _without(values, np.isclose(values, mark, 1e-6 * (values.dtype.kind == "f"), 0, equal_nan=True))
    return values, alpha


def _by_pillow(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    with Image.open(path) as opened:
        if getattr(opened, "is_animated", False) and opened.format not in ("MPO", "TIFF"):  # those hold previews
            raise ValueError("it is an animation, of which only the first frame would be used")
        is_truncated = opened.mode.startswith(("RGB", "LA")) and ";16" in str(getattr(opened, "tile", ""))
        image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):
        return np.asarray(image)[..., None], None
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    alpha = np.asarray(image.convert("RGBA"))[..., 3:] if image.has_transparency_data else None
    values = np.atleast_3d(np.asarray((image if alpha is None else image.convert("RGBA")).convert(mode)))
    if is_truncated and np.ptp(values, axis=(0, 1)).max() < _FEW_LEVELS:
        raise ValueError("its detail is in the lower of its 16 bits, which only a grey PNG or a TIFF keeps")
    return values, alpha if alpha is not None and alpha.min() < 255 else None


def read_picture(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the upright values (height, width, bands) in their stored type, and the opacity if any is transparent."""
    try:
        return _tiff(path) if path.suffix.lower() in _TIFF else _by_pillow(path)
    except (OSError, SyntaxError, ValueError, KeyError, IndexError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is not a readable image: {error}") from None
