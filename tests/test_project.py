"""The docs' examples, the benchmark's fairness, the experiments, and the direction of imports."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]
ORDER = "ops features data losses spaces solvers fit heads saving sklearn cli"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {})


@pytest.mark.parametrize("script", ["mnist", "cifar10", "incremental", "text_probe", "refit_probe", "scale"])
def test_the_scripts_that_users_copy_use_only_the_public_interface(script):
    assert not re.search(r"(from|import) torchsketch\.", (ROOT / "train" / f"{script}.py").read_text())


def test_imports_point_one_way():
    order = {name: place for place, name in enumerate(ORDER.split())}
    for path in (ROOT / "torchsketch").rglob("*.py"):
        package = path.relative_to(ROOT / "torchsketch").with_suffix("").parts[0]
        own = {"__init__": order["saving"], "__main__": order["cli"]}.get(package) or order[package]
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        for module in modules:
            if module.startswith("torchsketch."):
                assert order[module.split(".")[1]] <= own, f"{path} imports {module}"


def test_only_ops_asks_what_kind_a_device_is():
    for path in (ROOT / "torchsketch").rglob("*.py"):
        if path.parent.name != "ops":
            assert not re.search(r"\.is_(cuda|cpu|mps)\b|device\.type\b|torch\.(cuda|backends)", path.read_text()), path
