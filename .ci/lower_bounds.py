"""Print pip constraints that pin what users install to its declared lower bound."""

import tomllib
from pathlib import Path

pyproject = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (
    *project["dependencies"],
    *extras["plots"],
    *extras["files"],
    *extras["cli"],
):
    if not requirement.startswith("jaxsrf"):
        name, version = requirement.split(">=")
        print(f"{name}=={version}")
