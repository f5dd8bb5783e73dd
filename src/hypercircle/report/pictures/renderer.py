"""Has the pictures drawn by a process of their own, since a graphics driver can crash or hang."""

import json
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from hypercircle.runtime import interruption
from hypercircle.runtime.workers import last_words, running_worker, worker_environment

COMMAND = [sys.executable, "-P", "-m", "hypercircle.report.pictures.worker"]
# The renderer counts as hung after this many seconds without a new picture, and the time to read the fields.
PATIENCE = 90.0
SLOWEST_READING = 5e6  # bytes a second


class Request(NamedTuple):
    scene: str  # a method of `Scenes`, or else a function in `plots`
    fields: Path | None  # the folder that a scene shows
    arguments: Mapping[str, Any]
    is_small: bool = False


def draw(requests: Sequence[Request]) -> list[dict[str, Any]]:
    """For each, what the worker says of that picture, or else its "failure" in words."""
    if not requests:
        return []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "job").write_text(json.dumps(requests, default=lambda path: str(path.absolute())))
        folders = {request.fields for request in requests if request.fields}
        size = max((sum(path.stat().st_size for path in each.glob("pieces/*")) for each in folders), default=0)
        failure = {"failure": f'{_supervise(folder, PATIENCE + size / SLOWEST_READING)} Try "hypercircle report".'}
        answers = (folder / f"{number}.json" for number in range(len(requests)))
        return [json.loads(path.read_bytes()) if path.exists() else failure for path in answers]


def _supervise(folder: Path, patience: float) -> str:
    """Run the worker, and say how it ended."""
    with (folder / "log").open("wb") as log, ExitStack() as stack:
        try:
            renderer = running_worker([*COMMAND, str(folder)], env=renderer_environment(), stdout=log, stderr=log)
            worker = stack.enter_context(renderer)
        except OSError as error:
            return f"The renderer did not start: {error.strerror}."
        done, deadline = -1, 0.0
        while worker.poll() is None:
            if (count := len(list(folder.glob("*.json")))) > done:
                done, deadline = count, time.monotonic() + patience
            if interruption.is_requested():
                return "A signal stopped the renderer."
            if time.monotonic() > deadline:
                return f"The renderer was stopped after {patience:.0f} s without an answer."
            time.sleep(0.05)
    cause = last_words((folder / "log").read_text(errors="replace"))[:300]
    return f"The renderer ended with status {worker.returncode}{f' ({cause})' if cause else ''}."


def renderer_environment() -> dict[str, str]:
    environment = worker_environment()
    # The environment's own software driver needs no screen, and works where the machine has no OpenGL.
    drivers = Path(sys.prefix, "share/glvnd/egl_vendor.d")
    if any(drivers.glob("*.json")):
        environment.setdefault("__EGL_VENDOR_LIBRARY_DIRS", str(drivers))
        environment.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
        environment.pop("DISPLAY", None)
    return environment
