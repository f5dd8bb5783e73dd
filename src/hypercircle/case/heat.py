"""The heat cases that a case takes its temperatures from. No function is collective."""

from collections.abc import Callable
from pathlib import Path

from hypercircle.case.keys import Table
from hypercircle.runtime.errors import InputError


def heat_paths(tables: Table, path: Path) -> dict[str, Path]:
    """Of the case at this `path`. Each file stands once, by the name that the case first gives it.

    A load that spells the same file otherwise gets that name in the `tables`, so that the file is solved once.
    """
    paths: dict[str, Path] = {}
    for load in tables["load"]:
        if isinstance(temperature := load.get("temperature"), dict):
            source = path.parent / temperature["from"]
            same = (name for name, known in paths.items() if known.resolve() == source.resolve())
            temperature["from"] = next(same, temperature["from"])
            paths[temperature["from"]] = source
    return paths


def require_heat_case(heat: Table, heat_path: Path, solid: Table, solid_path: Path) -> None:
    """The case at `heat_path` must be one whose solution can load the `solid`."""
    if heat["equation"] != "poisson":
        raise InputError(
            f'{solid_path} takes its temperature from {heat_path}, whose equation is "{heat["equation"]}". '
            'Name a case with equation = "poisson".'
        )
    ours, theirs = _mesh_of(solid, solid_path), _mesh_of(heat, heat_path)
    if theirs and (differing := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]):
        raise InputError(
            f'The heat case {heat_path} has another mesh than {solid_path}: "{differing[0]}" in [mesh] differs. '
            "It is solved on the solid's mesh, so remove its [mesh], or make the two the same."
        )


def require_no_cycle(chain: list[Path], tables_of: Callable[[Path], Table]) -> None:
    """No case that the last of the `chain` leads to may lead back into it."""
    for source in heat_paths(tables_of(chain[-1]), chain[-1]).values():
        if source.resolve() == chain[-1].resolve():
            raise InputError(f"{source} takes its temperature from itself. Name a Poisson case in `from`.")
        if source.resolve() in map(Path.resolve, chain):
            raise InputError(
                f"{source} and {chain[-1]} feed each other: each takes its temperature from the other, so neither can "
                "be solved first. Remove the `temperature` from the heat case."
            )
        require_no_cycle([*chain, source], tables_of)


def _mesh_of(tables: Table, path: Path) -> Table:
    """Its [mesh], as it would read in any folder."""
    mesh = tables["mesh"]
    return mesh | {"file": (path.parent / mesh["file"]).resolve()} if "file" in mesh else mesh
