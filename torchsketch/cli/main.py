"""The `torchsketch` command: a user's mistake is one line and a non-zero exit."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NoReturn

from torchsketch import __version__
from torchsketch.cli import check, evaluate, predict, race, train

_COMMANDS = {
    "train": ("fit a head, and report its test error", train.configure, train.run),
    "predict": ("write a saved model's predictions as CSV or JSON", predict.configure_predict, predict.predict),
    "evaluate": ("score a saved model on labelled data", evaluate.configure, evaluate.run),
    "race": ("race the head against L-BFGS, SGD, Adam and SVRG on your data", race.configure, race.run),
    "check": ("hold a GPU against the CPU, race the baselines on it, and write a report", check.configure, check.run),
}

# The library's messages name Python's keywords. These become options, or go where the command has no such option.
_ADVICE: dict[str, Any] = {
    r"^Caught (\w+) in DataLoader worker .* \1: ": "",
    r"use dtype=torch\.float64, (or )?|, or fit a float64 head": "",
    r"pass validation=, or |, or give them a sample_weight of 0": "",
    r"share the rows among ranks": "share the rows among processes with torchrun",
    r"mend them, drop them": "mend them or drop them",
    r"(set )?\b(standardize|l2_per_output|calibrate_proba)=True": lambda match: (
        ("pass " if match[1] else "") + _option(match[2])
    ),
    r"\b(cache|gamma|loss|metric|missing_targets|recovery|solver)='?(\w+)'?": lambda match: (
        f"{_option(match[1])} {match[2]}"
    ),
    r"(?<![-'\w])(memory=|(sketch_size|max_rounds|power_iterations|label_smoothing|class_weight)\b)": lambda match: (
        _option(match[1].rstrip("="))
    ),
}


def _option(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _without_advice_on(text: str, lacking: Collection[str]) -> str:
    """Leave out each clause that names one of these options."""
    if not lacking:
        return text
    option = rf"(?<![\w'-])({'|'.join(lacking)})(?![\w-])"
    return re.sub(rf" \(or {option}\)|[;,] [^;,]*{option}[^;,]*", "", text)


def _say(kind: str, message: object, lacking: Collection[str] = ()) -> None:
    """`lacking` are the options of `train` that this command has not."""
    text = " ".join(str(message).split())
    for in_python, on_the_command_line in _ADVICE.items():
        text = re.sub(in_python, on_the_command_line, text)
    print(f"torchsketch: {kind}: {_without_advice_on(text, lacking)}", file=sys.stderr)


def _show_warning(lacking: Collection[str], message: object, *details: Any) -> None:
    if os.environ.get("RANK", "0") == "0":
        _say("warning", message, lacking)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="torchsketch", description="With no command: train digits.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True)
    for name, (summary, configure, run) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        configure(command)
        command.set_defaults(run=run, options={*command._option_string_actions})
    args = parser.parse_args((sys.argv[1:] if arguments is None else arguments) or ["train"])
    lacking = commands.choices["train"].get_default("options") - args.options
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, lacking)  # type: ignore[assignment]
            args.run(args)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, MemoryError, FloatingPointError, RuntimeError, ImportError) as error:
        _say("error", error, lacking)
        return 1
    return 0
