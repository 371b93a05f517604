"""CIFAR-10 on 256 random convolutional filters: python train/cifar10.py [DATA_FOLDER]

A folder that holds train/ and test/ is read as images; any other is where CIFAR-10 is downloaded.
"""

import sys
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from torchsketch import RandomConvFeatures, SketchedLinearHead

folder, to_tensor = Path(sys.argv[1] if len(sys.argv) > 1 else "data"), transforms.ToTensor()
if (folder / "train").is_dir():
    train, test = (datasets.ImageFolder(folder / part, to_tensor) for part in ("train", "test"))
else:
    train, test = (datasets.CIFAR10(folder, is_train, to_tensor, download=True) for is_train in (True, False))

head = SketchedLinearHead(features=RandomConvFeatures(3, 256))
head.to("cuda" if torch.cuda.is_available() else "cpu")
head.fit(DataLoader(train, batch_size=256, shuffle=True))

print(head.report)
print(f"test accuracy {head.score(DataLoader(test, batch_size=256)):.2%}")
