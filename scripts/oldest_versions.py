"""Print the package's dependencies, and `lightning`, each pinned to the oldest version that pyproject.toml allows."""

from pathlib import Path

import tomli
from packaging.requirements import Requirement


def pin(requirement: Requirement) -> str:
    """Turn ``name>=1,<2`` into ``name==1``."""
    for clause in requirement.specifier:
        if clause.operator == ">=":
            return f"{requirement.name}=={clause.version}"
    raise SystemExit(f"`{requirement}` in pyproject.toml has no oldest version. Give it one with `>=`.")


def main() -> None:
    """Print one requirement a line."""
    project = tomli.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    tested_with = map(Requirement, project["optional-dependencies"]["test"])
    second_namespace = [requirement for requirement in tested_with if requirement.name == "lightning"]
    print(*map(pin, [*map(Requirement, project["dependencies"]), *second_namespace]), sep="\n")


if __name__ == "__main__":
    main()
