"""Builds a conda environment on a machine that has no conda. `run` calls it in a venv with py-rattler and PyYAML.

python install_environment.py environment.yml PREFIX
"""

import asyncio
import sys
from pathlib import Path

import rattler
import yaml


async def install(recipe: Path, prefix: Path) -> None:
    environment = yaml.safe_load(recipe.read_text())
    # Given as plain strings, specifications would be parsed strictly, without conda's name=version=build.
    wanted = [rattler.MatchSpec(line) for line in environment["dependencies"]]
    records = await rattler.solve(environment["channels"], wanted, virtual_packages=rattler.VirtualPackage.detect())
    print(f"Installing {len(records)} packages.", file=sys.stderr)
    # Conda runs the packages' link scripts too.
    await rattler.install(records, prefix, execute_link_scripts=True, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    asyncio.run(install(Path(sys.argv[1]), Path(sys.argv[2]).absolute()))
