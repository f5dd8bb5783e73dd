"""The renderer's process. It reads FOLDER/job, and answers with FOLDER/NUMBER.json as each picture is done."""

import json
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any


def main(folder: Path) -> None:
    requests = json.loads((folder / "job").read_bytes())
    # Those of one folder of fields come together, so that it is read once.
    for number, (scene, fields, arguments, is_small) in sorted(enumerate(requests), key=lambda each: each[1][1] or ""):
        try:
            picture = _draw(scene, fields, arguments, is_small)
        except Exception as error:
            picture = {"failure": f"{type(error).__name__}: {error}"}
        (folder / "draft").write_text(json.dumps(picture))
        (folder / "draft").rename(folder / f"{number}.json")


def _draw(scene: str, fields: str | None, arguments: dict[str, Any], is_small: bool) -> dict[str, Any]:
    # Each library is imported at its first picture, so that a broken one costs only its own.
    if fields is None:
        from hypercircle.report.pictures import plots

        return getattr(plots, scene)(**arguments)
    return getattr(_scenes(fields).sized(is_small), scene)(**arguments)


@lru_cache(maxsize=1)
def _scenes(fields: str) -> Any:
    from hypercircle.report.pictures.scenes import Scenes

    return Scenes(Path(fields))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
