"""Print the lowest version of each dependency that users install, as pip requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["fmu"], *extras["parquet"]]:
    name, lowest = requirement.split(">=")
    print(f"{name}=={lowest}")
