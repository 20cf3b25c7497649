"""Print constraints that pin each dependency to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [item for group in project["optional-dependencies"].values() for item in group]
for requirement in project["dependencies"] + extras:
    if match := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=(.+)", requirement):
        print(f"{match[1]}=={match[2]}")
