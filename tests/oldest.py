"""Prints a constraint for the oldest version that pyproject.toml allows of each dependency."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"].values()
    for requirement in [*project["dependencies"], *(each for some in extras for each in some)]:
        floor = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if floor and floor[1] != "gurobipy":  # the free licence of an old one has expired
            print(f"{floor[1]}=={floor[2]}")
