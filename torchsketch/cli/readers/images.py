"""Folders of images, as people really keep them."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from torchsketch.backend.checks import one_of
from torchsketch.backend.files import PathLike
from torchsketch.cli.readers.pictures import SUFFIXES, read_picture, without_fill_values

_LARGEST_SIDE = 64  # by default: raw pixels of a photograph are too many to be features
_SPLITS = {"train": ("train", "training"), "test": ("test", "testing", "val", "valid", "validation")}
_NOTES = {".txt", ".md", ".csv", ".json", ".xml", ".yaml", ".yml", ".db", ".ini"}  # which nobody takes for pictures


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
