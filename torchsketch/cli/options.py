"""Options that several commands share."""

import argparse
from pathlib import Path

import torch

from torchsketch.ops.devices import named_device


def delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.lower(), text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one character other than a quote, or 'tab' or 'space', not {text!r}")
    return character


def add_data_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--labels", type=Path, help="the labels of a features file: .npy, or text with one a line")
    parser.add_argument("--target", metavar="COLUMN", help="the labels' column of a table")
    parser.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a text table's first row names its columns (default: detected)",
    )
    parser.add_argument(
        "--delimiter",
        type=delimiter,
        metavar="TEXT",
        help="of a text table: one character, 'tab', or 'space' for runs of blanks (default: detected)",
    )
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="where downloads land (default: data)")
    parser.add_argument("--device", help="cpu, cuda or mps (default: cuda if there is one)")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def device_of(args: argparse.Namespace, may_choose_mps: bool = False) -> torch.device:
    try:
        return named_device(args.device, may_choose_mps)
    except (RuntimeError, AssertionError, ImportError) as error:
        what = f"--device {args.device}" if args.device else "the default --device"
        raise ValueError(f"cannot use {what}: {str(error).splitlines()[0].split('. ')[0]}") from None
