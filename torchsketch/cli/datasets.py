"""The data that a command can name: digits, mnist, cifar10, image folders and array files."""

import contextlib
import math
import sys
from collections.abc import Sequence, Sized
from dataclasses import asdict, dataclass, field, replace
from http.client import HTTPException
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, Subset

from torchsketch.cli import table_files
from torchsketch.cli.array_files import SUFFIXES, has_test_part, read_arrays, read_labels, read_named
from torchsketch.cli.columns import Encoding
from torchsketch.cli.labels import as_classes, as_numbers, whole_numbers
from torchsketch.cli.libsvm import is_libsvm, read_libsvm
from torchsketch.cli.series_files import declared_format, read_ts
from torchsketch.cli.tables import Columns, read_table
from torchsketch.cli.text_files import plain_suffix
from torchsketch.data import images
from torchsketch.data.arrays import is_sparse
from torchsketch.data.images import ImageFolder, Pixels, UnlabelledImages, split_folders, usual_pixels
from torchsketch.features.pretrained import Pretrained

NAMED = ("digits", "mnist", "cifar10")
_LEAST_SIDE = 8
_IMAGES_A_WORKER, _MOST_WORKERS = 1000, 8
_BY_HAND = {
    "mnist": "put the four unpacked IDX files (train-images-idx3-ubyte and so on) in {root}/MNIST/raw",
    "cifar10": "unpack cifar-10-python.tar.gz so that {root}/cifar-10-batches-py exists",
}


@dataclass(frozen=True)
class Split:
    """`data` and `y` as `fit` takes them. `paths` name the rows, if they are image files."""

    data: Any
    y: Any
    shape: tuple[int, ...]  # of one row
    is_images: bool = True
    paths: list[Path] | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # how it was read, for reading more of its kind
    groups: Any = None
    remarks: Sequence[str] = ()  # on that, for the user
    sample_weight: Any = None
    backbone: Pretrained | None = None  # that its images are prepared for
    is_series: bool = False  # whether the file says that it holds series

    @property
    def count(self) -> int:
        return len(self.data) if isinstance(self.data, Sized) and not is_sparse(self.data) else self.data.shape[0]

    @property
    def batches(self) -> Any:
        """`data`, with worker processes to decode a folder that is large enough to repay starting them."""
        if not isinstance(self.data, Dataset):
            return self.data
        workers = min(torch.get_num_threads(), _MOST_WORKERS, self.count // _IMAGES_A_WORKER)
        return DataLoader(self.data, batch_size=min(256, (1 << 23) // math.prod(self.shape) + 1), num_workers=workers)

    def shard(self, rank: int, ranks: int) -> "Split":
        start, stop = self.count * rank // ranks, self.count * (rank + 1) // ranks
        if isinstance(self.data, Dataset):
            return Split(Subset(self.data, range(start, stop)), None, self.shape)
        groups = None if self.groups is None else self.groups[start:stop]
        return replace(self, data=self.data[start:stop], y=self.y[start:stop], groups=groups)


def _digits(train: bool) -> Split:
    with as_file(files("torchsketch.cli") / "digits.csv.gz") as path:
        table = torch.from_numpy(np.loadtxt(path, delimiter=",", dtype=np.int64))
    table = table[(torch.arange(len(table)) % 4 != 3) == train]
    return Split(table[:, :64].view(-1, 1, 8, 8) / 16, table[:, 64], (1, 8, 8))


def _downloaded(name: str, root: Path, train: bool) -> Split:
    from torchvision import datasets  # slow to import, and the digits do without it

    try:
        with contextlib.redirect_stdout(sys.stderr):
            found = (datasets.MNIST if name == "mnist" else datasets.CIFAR10)(root, train=train, download=True)
    except (OSError, RuntimeError, HTTPException) as error:
        cause = str(error).strip().splitlines()[0].rstrip(":") if str(error).strip() else type(error).__name__
        raise OSError(f"could not download {name} ({cause}); {_BY_HAND[name].format(root=root)}") from error
    pixels = torch.as_tensor(found.data)
    pixels = pixels[:, None] if name == "mnist" else pixels.permute(0, 3, 1, 2).contiguous()
    return Split(pixels / 255, torch.as_tensor(found.targets), tuple(pixels.shape[1:]))


def has_test_split(name: str) -> bool:
    path = Path(name)
    if name in NAMED:
        return True
    return "test" in split_folders(path) if path.is_dir() else plain_suffix(path) in SUFFIXES and has_test_part(path)


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What to make of a file. `notes` are those of the training data, for data that must match it."""

    labelled: bool = True
    labels: Path | None = None
    numeric: bool = False
    ignore_index: int | None = None
    side: int | None = None
    conventions: float = math.inf  # the version of a checkpoint, whose release's way of reading pictures is kept
    backbone: Pretrained | None = None
    columns: Columns = field(default_factory=Columns)
    notes: dict[str, Any] = field(default_factory=dict)


def _folder(path: Path, part: str, wanted: Wanted) -> Split:
    folder = (ImageFolder if wanted.labelled else UnlabelledImages)(path, part if split_folders(path) else None)
    remarks, backbone = [], wanted.backbone
    if backbone is not None:
        folder.transform, side = backbone.preprocessing, backbone.preprocessing.crop
        return Split(folder, None, (3, side, side), paths=folder.paths, backbone=backbone)
    if shape := wanted.notes.get("image_shape"):
        pixels = Pixels(**wanted.notes.get("pixels", {"bands": shape[0], "size": shape[1:]}))
    else:
        pixels, sizes_differ = usual_pixels(folder.paths, wanted.side, legacy=wanted.conventions < 7)
        pixels = replace(pixels, opacity=False, floats=None) if wanted.conventions < 6 else pixels
        if sizes_differ and not wanted.side:
            size = " × ".join(map(str, pixels.size or ()))
            remarks.append(f"the pictures differ in size, and are all resized to {size}; see --image-size")
    folder._pixels, shape = pixels, (pixels.bands + pixels.opacity, *(pixels.size or ()))
    return Split(folder, None, shape, paths=folder.paths, notes={"pixels": asdict(pixels)}, remarks=remarks)


def looks_like_images(split: Split) -> bool:
    """Return whether an array's rows are pictures: grey ones of 8 bits, or ones with a short axis of channels."""
    shape = split.shape
    if len(shape) == 2:
        return min(shape) >= _LEAST_SIDE and str(split.data.dtype).endswith("uint8")
    return len(shape) == 3 and min(shape[0], shape[2]) <= 4 and sorted(shape)[1] >= _LEAST_SIDE


def as_images(split: Split, channels: int | None = None) -> Split:
    """Return an array's rows as (channels, height, width). If their `channels` are not known, the shape tells."""
    shape = split.shape
    if split.is_images or len(shape) not in (2, 3):
        return split
    if len(shape) == 2:
        return replace(split, data=split.data[:, None], shape=(1, *shape), is_images=True)
    is_short = shape[2] < min(shape[:2]) and (shape[0] == shape[1] or shape[2] < _LEAST_SIDE or shape[2] < shape[0] / 2)
    if not (is_short if channels is None else shape[2] == channels != shape[0]):
        return replace(split, is_images=True)
    data = split.data.permute(0, 3, 1, 2) if isinstance(split.data, torch.Tensor) else split.data.transpose(0, 3, 1, 2)
    return replace(split, data=data, shape=(shape[2], *shape[:2]), is_images=True)


def _series(path: Path, wanted: Wanted) -> Split:
    series, labels = read_ts(path)
    if labels is not None and wanted.labelled and wanted.labels is None:
        labels = (
            as_numbers(labels, path) if wanted.numeric else whole_numbers(as_classes(labels, path, wanted.ignore_index))
        )
    return Split(series, labels if wanted.labelled else None, series.shape[1:], False, is_series=True)


def _table(path: Path, wanted: Wanted) -> Split:
    table = read_table(path, wanted.columns, wanted.labelled and wanted.labels is None, wanted.numeric)
    labels = table.labels
    notes: dict[str, Any] = {"target": table.target, "encodings": list(map(asdict, table.encodings))}
    notes |= {"names": table.names, "header": table.has_header, "steps": table.steps}
    if labels is not None and labels.dtype.kind == "U":
        labels = whole_numbers(as_classes(labels, path, wanted.ignore_index))
    return Split(table.inputs, labels, table.inputs.shape[1:], False, None, notes, table.groups, table.remarks)


def _file(path: Path, part: str, wanted: Wanted) -> Split:
    suffix, groups = plain_suffix(path), wanted.columns.groups
    if suffix in SUFFIXES:
        inputs, targets = read_arrays(path, part)
        if not isinstance(inputs, np.ndarray | torch.Tensor) or inputs.ndim < 2:
            raise ValueError(f"{path} must hold an array of shape (rows, features, …)")
        return Split(inputs, targets, tuple(inputs.shape[1:]), False, groups=groups and read_named(path, groups))
    if (kind := declared_format(path)) == "ts":
        return _series(path, wanted)
    if kind == "arff":
        raise ValueError(
            f"{path} is an ARFF file, which is not read; save it as CSV or TSV, or as arrays in an .npz file"
        )
    is_declared = wanted.columns.series or wanted.columns.delimiter is not None or wanted.columns.header is not None
    if not is_declared and is_libsvm(path):
        inputs, targets, notes = read_libsvm(path, wanted.notes)
        return Split(inputs, targets, inputs.shape[1:], False, notes=notes)
    if not is_declared and suffix not in table_files.SUFFIXES:
        raise ValueError(
            f"cannot read {path}: give a folder of images, a LIBSVM file, or one ending in "
            f"{', '.join(SUFFIXES + table_files.SUFFIXES)}. To read it as a text table, pass --delimiter"
        )
    return _table(path, wanted)


def open_split(name: str, root: Path, part: str, wanted: Wanted) -> Split:
    """Open the "train" or "test" `part` of what `name` stands for, or all of it if it has no parts."""
    path, labels = Path(name), wanted.labels
    if name not in NAMED and not path.exists():
        raise FileNotFoundError(f"{name} is not a file, a folder or one of {', '.join(NAMED)}")
    are_pictures = name not in NAMED and (path.is_dir() or path.suffix.lower() in images.SUFFIXES)
    if wanted.backbone is not None and not are_pictures:
        raise ValueError(f"a backbone takes a folder of images, and {name} is not one")
    if name in NAMED or are_pictures:
        if labels is not None:
            raise ValueError(f"a labels file goes with a file of features; {name} has labels of its own")
        if name in NAMED:
            return _digits(part == "train") if name == "digits" else _downloaded(name, root, part == "train")
        return _folder(path, part, wanted)
    split = _file(path, part, wanted)
    if labels is not None:
        targets = read_labels(labels, split.count)
        if plain_suffix(labels) not in SUFFIXES:
            targets = (
                as_numbers(targets, labels) if wanted.numeric else as_classes(targets, labels, wanted.ignore_index)
            )
        split = replace(split, y=targets)
    if wanted.labelled and split.y is None:
        raise ValueError(f"{name} holds no labels; give their file with --labels (or --test-labels)")
    return split


def _old_steps(notes: dict[str, Any]) -> list[str]:
    """A model file before version 5 names no steps. They were all columns but the labels, unless some were left out."""
    names = [name for name in notes.get("names", ()) if name != notes.get("target")]
    return names if len(names) == notes.get("width") else []


def like_training(notes: dict[str, Any], wanted: Wanted) -> Wanted:
    """Add what the training data's notes say. A --target that was given stands."""
    saved = notes.get("encodings") or [{"name": name} for name in notes.get("columns") or ()]
    saved = [] if wanted.columns.series else saved
    columns = replace(
        wanted.columns,
        target=wanted.columns.target or notes.get("target"),
        encodings=[Encoding(**encoding) for encoding in saved] or None,
        training_names=notes.get("names", ()),
        steps=notes.get("steps") or _old_steps(notes),
        training_had_header=notes.get("header", True),
    )
    columns = replace(columns, groups=None, ignored=(), categorical=())  # which only training has
    return replace(wanted, columns=columns, notes=notes)
