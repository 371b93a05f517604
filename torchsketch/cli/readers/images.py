"""Folders of images, as people really keep them."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import Dataset

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".gif", ".ppm", ".pgm", ".tif", ".tiff", ".webp"}
_LARGEST_SIDE = 64  # by default: raw pixels of a photograph are too many to be features
Shape = tuple[int, int, int]  # channels, height, width


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def find_images(root: Path) -> list[Path]:
    found = [root] if root.is_file() else []
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        found += [Path(folder, name) for name in names if not _is_hidden(name)]
    return sorted(path for path in found if path.suffix.lower() in _SUFFIXES)


def open_image(path: Path) -> Image.Image:
    """Return an upright 8-bit image, grey or RGB."""
    try:
        with Image.open(path) as opened:
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith("I"):  # 16 bits, which `convert` would clip instead of scaling
                return Image.fromarray((np.asarray(image) // 257).clip(0, 255).astype(np.uint8))
            grey = image.mode in ("1", "L", "LA", "F")
            if image.has_transparency_data:  # what is hidden under transparent pixels is not the picture
                image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
            return image.convert("L" if grey else "RGB")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is not a readable image: {error}") from None


def usual_shape(paths: list[Path], side: int | None = None) -> Shape:
    """Return the shape to bring all images to: the commonest size, reduced if it is large."""
    images = ((image.mode, image.size) for image in map(open_image, paths[:: max(len(paths) // 200, 1)]))
    modes, sizes = zip(*images, strict=True)
    width, height = Counter(sizes).most_common(1)[0][0]
    shrink = max(max(width, height) / _LARGEST_SIDE, 1)
    return (3 if "RGB" in modes else 1, side or max(round(height / shrink), 1), side or max(round(width / shrink), 1))


def pixels(shape: Shape) -> Callable[[Image.Image], Tensor]:
    """Return the function from an image to values in [0, 1] of this shape."""

    def convert(image: Image.Image) -> Tensor:
        image = image.convert("L" if shape[0] == 1 else "RGB").resize((shape[2], shape[1]), Image.Resampling.BILINEAR)
        return torch.from_numpy(np.atleast_3d(np.asarray(image, np.float32) / 255).transpose(2, 0, 1).copy())

    return convert


class ImageFolder(Dataset):
    """The images under `root`, labelled by the name of the subfolder that each is in, if `labelled`."""

    def __init__(self, root: Path, labelled: bool = True) -> None:
        if not root.exists():
            raise FileNotFoundError(f"{root} does not exist")
        self.paths = find_images(root)
        if not self.paths:
            raise ValueError(f"{root} holds no images ({', '.join(sorted(_SUFFIXES))})")
        parts = [path.relative_to(root).parts for path in self.paths]
        loose = [path for path, part in zip(self.paths, parts, strict=True) if len(part) < 2]
        if labelled and loose:
            raise ValueError(f"{loose[0]} has no label: put each image in a folder named after its class")
        self.labels = [part[0] if labelled else "" for part in parts]
        self.transform: Callable[[Image.Image], Any] = lambda image: image

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Any, str]:
        return self.transform(open_image(self.paths[index])), self.labels[index]
