"""Decoding one picture file, with all of its bands and all of its precision."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps

_TIFF = (".tif", ".tiff")
SUFFIXES = {*_TIFF, ".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".ppm", ".pgm", ".pnm", ".pbm", ".webp"}
_FEW_LEVELS = 32  # of 256, that the upper byte of a 16-bit picture must span to stand for all of it


def _deep_tiff(path: Path) -> np.ndarray | None:
    """Return the bands and pages of a TIFF that Pillow would truncate, or None if Pillow reads it whole."""
    with tifffile.TiffFile(path) as file:
        page, series = file.pages.first, file.series[0]
        if len(file.series) > 1 and any(part.shape != series.shape for part in file.series):
            raise ValueError("its pages differ in size")
        has_bands = tifffile.EXTRASAMPLE.UNSPECIFIED in page.extrasamples or page.samplesperpixel > 4
        is_simple = page.bitspersample <= 8 or (page.samplesperpixel == 1 and page.dtype in (np.uint16, np.float32))
        if is_simple and not has_bands and len(series.pages) == len(file.series) == 1:
            return None
        axes = [series.axes.index(axis) + 1 for axis in "YX"]
        values = np.moveaxis(np.stack([part.asarray() for part in file.series]), axes, (0, 1))
        return values.reshape(*values.shape[:2], -1)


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
        values = _deep_tiff(path) if path.suffix.lower() in _TIFF else None
        return _by_pillow(path) if values is None else (values, None)
    except (OSError, SyntaxError, ValueError, KeyError, IndexError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is not a readable image: {error}") from None
