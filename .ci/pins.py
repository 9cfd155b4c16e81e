"""Print pip constraints that hold each declared requirement at its minimum version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for group in [project["dependencies"], *project["optional-dependencies"].values()]:
    for requirement in group:
        if found := re.match(r"([\w.-]+)>=([\w.]+)", requirement):
            print(f"{found[1]}=={found[2]}")
