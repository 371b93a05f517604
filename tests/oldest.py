"""Print a pin for each minimum version that the package and its tests declare."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["test"]:
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
