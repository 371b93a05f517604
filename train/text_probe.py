"""A classifier on a frozen sentence encoder: python train/text_probe.py train.csv test.csv

Each CSV has a header, and then a text and its label on each line.
"""

import argparse
import csv

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer

import torchsketch


class Sentences(torch.nn.Module):
    """From a list of strings to the normalised mean of their tokens' states."""

    def __init__(self, name):
        super().__init__()
        self.tokenizer, self.model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)

    def forward(self, texts):
        batch = self.tokenizer(texts, padding=True, truncation=True, return_tensors="pt").to(self.model.device)
        states = self.model(**batch).last_hidden_state * batch["attention_mask"][..., None]
        return torch.nn.functional.normalize(states.sum(1))


def read(path):
    with open(path, encoding="utf-8", newline="") as file:
        rows = sorted(list(csv.reader(file))[1:], key=lambda row: len(row[0]))  # like lengths need less padding
    return [row[0] for row in rows], [row[1] for row in rows]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", help="the training file")
    parser.add_argument("test", help="the test file")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a name or a folder")
    parser.add_argument("--save", help="write the head to this file")
    parser.add_argument("--save-features", help="also write the features to this .npz, for the benchmark")
    args = parser.parse_args(arguments)

    train, test = read(args.train), read(args.test)
    encoder = Sentences(args.model).to("cuda" if torch.cuda.is_available() else "cpu").eval()
    head = torchsketch.SketchedLinearHead(features=encoder, l2="auto").fit(*train)
    print(head.report)
    print(f"test accuracy {head.score(*test):.2%}")
    if args.save:
        torchsketch.save(head, args.save)
    if args.save_features:
        with torch.no_grad():
            x, x_test = (
                torch.cat([encoder(t[i : i + 64]) for i in range(0, len(t), 64)]).cpu() for t, _ in (train, test)
            )
        np.savez(args.save_features, x_train=x, y_train=train[1], x_test=x_test, y_test=test[1])


if __name__ == "__main__":
    main()
