"""A classifier on a frozen sentence encoder: python train/text_probe.py train.csv test.csv

Each CSV has a header, and then a text and its label on each line.
"""

import argparse
import csv
import sys

import numpy as np
from sentence_transformers import SentenceTransformer

import torchsketch


def encoder_named(name):
    """A model that was not made for sentences gets the mean of its tokens' states."""
    encoder = SentenceTransformer(name)
    encoder.tokenizer.pad_token = encoder.tokenizer.pad_token or encoder.tokenizer.eos_token
    return encoder


def read(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.reader(file) if any(row)][1:]
    if not rows or any(len(row) < 2 for row in rows):
        raise ValueError(f"{path} needs a header, and then a text and its label on each line, with a comma between")
    rows.sort(key=lambda row: len(row[0]))  # like lengths need less padding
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
    encoder = encoder_named(args.model)
    head = torchsketch.SketchedLinearHead(features=encoder, l2="auto").fit(*train)
    print(head.report)
    print(f"test accuracy {head.score(*test):.2%}")
    if args.save:
        torchsketch.save(head, args.save)
    if args.save_features:
        x, x_test = encoder.encode(train[0]), encoder.encode(test[0])
        np.savez(args.save_features, x_train=x, y_train=train[1], x_test=x_test, y_test=test[1])


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(f"text_probe.py: error: {error}")
