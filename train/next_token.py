"""A probe with 1,000 long-tailed classes: a language model's states, and the token that follows each.

The texts are the training queries of CLINC150 and Banking77. The file is one of the benchmark's problems.
"""

import argparse
import csv
import json
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer

CLASSES, TRAINING_ROWS, TEST_ROWS = 1000, 60_000, 5000


def queries(folder):
    with (folder / "banking77" / "train.csv").open(encoding="utf-8") as file:
        banking = [row[0] for row in list(csv.reader(file))[1:]]
    return banking + [text for text, _ in json.loads((folder / "clinc150.json").read_text())["train"]]


@torch.no_grad()
def states_and_next_tokens(model, sequences):
    """Sequences of one length share a batch, so that nothing is padded."""
    states, following = [], []
    for length in sorted({len(tokens) for tokens in sequences} - {1}):
        for batch in torch.tensor([tokens for tokens in sequences if len(tokens) == length]).split(64):
            states.append(model(batch[:, :-1]).last_hidden_state.flatten(0, 1))
            following.append(batch[:, 1:].flatten())
    return torch.cat(states).numpy(), torch.cat(following).numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data folder; the result is its features/next_token.npz")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    args = parser.parse_args()

    random = np.random.default_rng(0)
    texts = random.permutation(queries(args.folder))[:8500].tolist()
    sequences = AutoTokenizer.from_pretrained(args.model)(texts)["input_ids"]
    x, y = states_and_next_tokens(AutoModel.from_pretrained(args.model).eval(), sequences)
    rows = random.permutation(np.flatnonzero(np.isin(y, np.bincount(y).argsort()[-CLASSES:])))
    train, test = rows[:TRAINING_ROWS], rows[TRAINING_ROWS:][:TEST_ROWS]
    test = test[np.isin(y[test], y[train])]
    (args.folder / "features").mkdir(exist_ok=True)
    path = args.folder / "features" / "next_token.npz"
    np.savez(path, x_train=x[train], y_train=y[train], x_test=x[test], y_test=y[test])
    print(f"{path}: {len(train):,} rows of {len(np.unique(y[train])):,} classes")


if __name__ == "__main__":
    main()
