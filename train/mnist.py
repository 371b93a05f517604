"""MNIST on 10,000 random Fourier features: python train/mnist.py [DATA_FOLDER]"""

import sys

import torch
from torch.utils.data import DataLoader, Subset
from torchvision import datasets, transforms

from torchsketch import RandomFourierFeatures, SketchedLinearHead

folder = sys.argv[1] if len(sys.argv) > 1 else "data"
train = datasets.MNIST(folder, train=True, download=True, transform=transforms.ToTensor())
test = datasets.MNIST(folder, train=False, download=True, transform=transforms.ToTensor())

head = SketchedLinearHead(features=RandomFourierFeatures(784, 10_000, gamma=0.02), l2=1e-6)
head.to("cuda" if torch.cuda.is_available() else "cpu")
head.fit(DataLoader(Subset(train, range(len(train))[:50_000]), batch_size=256, shuffle=True))

print(head.report)
print(f"test error {1 - head.score(DataLoader(test, batch_size=256)):.2%}")
