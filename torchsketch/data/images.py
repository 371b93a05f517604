"""Folders of images, as people really keep them."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import Dataset

from torchsketch.ops.checks import one_of
from torchsketch.ops.files import PathLike
from torchsketch.ops.outliers import LEAST_FILL, fill_values, warn_of_fill_value

_TIFF = (".tif", ".tiff")
SUFFIXES = {*_TIFF, ".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".ppm", ".pgm", ".pnm", ".pbm", ".webp"}
_FEW_LEVELS = 32  # of 256, that the upper byte of a 16-bit picture must span to stand for all of it

_LARGEST_SIDE = 64  # by default: raw pixels of a photograph are too many to be features
_SPLITS = {"train": ("train", "training"), "test": ("test", "testing", "val", "valid", "validation")}
_NOTES = {".txt", ".md", ".csv", ".json", ".xml", ".yaml", ".yml", ".db", ".ini"}  # which nobody takes for pictures


# Decoding one picture file, with all of its bands and all of its precision.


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


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _files(root: Path) -> list[Path]:
    found = [root] if root.is_file() else []
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        found += [Path(folder, name) for name in names if not _is_hidden(name)]
    return sorted(found)


def _subfolders(root: Path) -> list[Path]:
    return sorted(path for path in root.iterdir() if path.is_dir() and not _is_hidden(path.name))


def split_folders(root: Path) -> dict[str, Path]:
    """Return the "train" and "test" folders in `root`, under any of their usual names; none if it holds classes."""
    named = {path.name.lower(): path for path in _subfolders(root)} if root.is_dir() else {}
    found = {split: [named[name] for name in names if name in named] for split, names in _SPLITS.items()}
    if not found["train"] or not (found["test"] or _subfolders(found["train"][0])):  # "train" may be a class
        return {}
    return {split: paths[0] for split, paths in found.items() if paths}


def _resized(band: np.ndarray, size: Sequence[int] | None) -> np.ndarray:
    if size is None or band.shape == tuple(size):
        return band
    image = Image.fromarray(band if band.dtype == np.uint8 else band.astype(np.float32))
    return np.asarray(image.resize((size[1], size[0]), Image.Resampling.BILINEAR))


@dataclass(frozen=True)
class Pixels:
    """Reads pictures into one form. Integers are scaled to [0, 1] by their type's range."""

    bands: int  # without the opacity
    size: Sequence[int] | None = None  # height and width; None leaves each picture its own
    opacity: bool = False  # whether it is a further band; if not, pictures are laid over white
    floats: bool | None = None  # whether the files hold floats; an old model has None, and takes them as 8-bit values
    mends_fill_values: bool = False  # an old model takes them as they are

    def _with_bands(self, values: np.ndarray, path: Path) -> np.ndarray:
        if (values.shape[2], self.bands) == (3, 1):
            is_8_bit = values.dtype == np.uint8
            return np.atleast_3d(np.asarray(Image.fromarray(values).convert("L")) if is_8_bit else values.mean(2))
        if values.shape[2] != self.bands and (values.shape[2], self.bands) != (1, 3):
            raise ValueError(f"{path} has {values.shape[2]} bands, but {self.bands} are taken")
        return np.broadcast_to(values, (*values.shape[:2], self.bands))

    def __call__(self, path: Path) -> Tensor:
        values, alpha = read_picture(path)
        values, is_float = without_fill_values(values) if self.mends_fill_values else values, values.dtype.kind == "f"
        if self.floats not in (None, is_float):
            kinds = ("integers", "floats")
            raise ValueError(f"{path} holds {kinds[is_float]}, but the other pictures {kinds[not is_float]}")
        full = 1 if self.floats else 255 if is_float or values.itemsize == 1 else 65535
        if alpha is not None:  # what is hidden under transparent pixels is not the picture
            cover = alpha > 0 if self.opacity else alpha / 255
            values = (values * cover + 255.0 * (1 - cover)).round().astype(np.uint8)
            if not self.opacity and np.ptp(alpha) and not np.ptp(values):
                raise ValueError(f"{path} is blank without its transparency; save it on a ground that shows it")
        bands = list(self._with_bands(values, path).transpose(2, 0, 1))
        if self.opacity:
            bands.append(np.full_like(bands[0], full) if alpha is None else alpha[..., 0])
        return torch.from_numpy(np.stack([_resized(band, self.size) for band in bands]).astype(np.float32) / full)


def usual_pixels(paths: list[Path], side: int | None = None, legacy: bool = False) -> tuple[Pixels, bool]:
    """Return the form that keeps all that a sample of the pictures holds, and whether no size is that of most.

    Its size is that of most pictures, or else the median, and is shrunk if that is large. A `legacy` form has the
    commonest size, and keeps fill values.
    """
    pictures = map(read_picture, paths[:: max(len(paths) // 200, 1)])
    facts = ((values.shape, values.dtype.kind == "f", alpha is not None) for values, alpha in pictures)
    shapes, floats, transparent = zip(*facts, strict=True)
    size, count = Counter(shape[:2] for shape in shapes).most_common(1)[0]
    size = np.median(shapes, 0)[:2].tolist() if not legacy and 2 * count <= len(shapes) else size
    shrink = max(max(size) / _LARGEST_SIDE, 1)
    size = [side or max(round(length / shrink), 1) for length in size]
    return Pixels(max(shape[2] for shape in shapes), size, any(transparent), floats[0], not legacy), 2 * count <= len(
        shapes
    )


class ImageFolder(Dataset):
    """The pictures in a folder that has a subfolder for each class, as `(image, class name)`.

    An image is a float tensor (3, height, width), turned upright and laid over white. Integers of 8 or 16 bits are
    scaled to [0, 1], and floats stay as they are. Cells with a GeoTIFF's nodata value, or with a fill value, get their
    band's mean. A picture that would lose bands or frames is refused, and files that are passed over are named in a
    warning. Pictures of several sizes need a `transform` that resizes them.

    Args:
        root: The folder.
        split: "train" or "test", if `root` holds such folders. `Train`, `val` and the like are found too.
        transform: Applied to each image.
    """

    _needs_labels = True

    def __init__(
        self, root: PathLike, split: str | None = None, transform: Callable[[Tensor], Any] | None = None
    ) -> None:
        root = Path(root)
        if not root.exists():
            raise FileNotFoundError(f"{root} does not exist")
        if split is not None:
            splits = split_folders(root)
            if one_of("split", split, _SPLITS) not in splits:
                raise FileNotFoundError(f"{root} has no folder of classes named {' or '.join(_SPLITS[split])}")
            unused = [path.name for path in _subfolders(root) if path not in splits.values()]
            if unused and split == "train":
                warnings.warn(f"{root} also holds {', '.join(unused)}, which is not used", stacklevel=2)
            root = splits[split]
        files = _files(root)
        self.paths = [path for path in files if path.suffix.lower() in SUFFIXES]
        if not self.paths:
            raise ValueError(f"{root} holds no images ({', '.join(sorted(SUFFIXES))})")
        if others := [path for path in files if path.suffix.lower() not in SUFFIXES | _NOTES]:
            warnings.warn(f"{len(others):,} files such as {others[0]} are not used, for their type", stacklevel=2)
        parts = [path.relative_to(root).parts for path in self.paths]
        loose = [path for path, part in zip(self.paths, parts, strict=True) if len(part) < 2]
        if self._needs_labels and loose:
            raise ValueError(f"{loose[0]} has no label: put each image in a folder named after its class")
        self.labels = [part[0] if self._needs_labels else "" for part in parts]
        self.transform = transform
        self._pixels = Pixels(3, floats=read_picture(self.paths[0])[0].dtype.kind == "f", mends_fill_values=True)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Any, str]:
        image = self._pixels(self.paths[index])
        return image if self.transform is None else self.transform(image), self.labels[index]


class UnlabelledImages(ImageFolder):
    """Any pictures under a folder, or one file."""

    _needs_labels = False
