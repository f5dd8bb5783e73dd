"""Chooses the field and the step to audit, of the several that a file of results may hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hypercircle.mesh.readers.decks import listed
from hypercircle.runtime.errors import InputError, suggest

STATIC = "static"
TRANSIENT = "transient"
VIBRATION = "a mode of vibration"
BUCKLING = "a mode of buckling"
MODES = (VIBRATION, BUCKLING)


@dataclass(frozen=True)
class Step:
    number: int  # from 1
    kind: str | None = None  # None if the file does not say
    time: float | None = None

    def __str__(self) -> str:
        has_time = self.time is not None and self.kind not in MODES
        details = ", ".join(filter(None, [self.kind, f"at the time {self.time:g}" if has_time else None]))
        return f"step {self.number}" + (f" ({details})" if details else "")


@dataclass(frozen=True)
class Request:
    """What the user asks to audit."""

    is_vector: bool
    field: str | None = None
    step: int | None = None

    def chosen_field(self, path: Path, widths: Mapping[str, int], dim: int, usual: Sequence[str] = ()) -> str:
        """The field to audit, from the number of components that each has. Unless named, it is one of the `usual`."""
        suitable = (dim, 3) if self.is_vector else (1,)
        fitting = [name for name, width in widths.items() if width in suitable]
        described = ", ".join(f'"{name}" ({width} component{"s" * (width > 1)})' for name, width in widths.items())
        fields = f"Its fields at the nodes are: {described or 'none'}."
        kind = "vector" if self.is_vector else "scalar"
        if self.field is not None:
            if self.field not in widths:
                raise InputError(f'{path} has no field "{self.field}".{suggest(self.field, widths)} {fields}')
            if self.field not in fitting:
                raise InputError(
                    f'The solution of this case is a {kind}, and the field "{self.field}" of {path} is not. {fields}'
                )
            return self.field
        fitting = [name for name in fitting if name in usual or not usual]
        if not fitting:
            raise InputError(f"{path} has no {kind} field that could be the solution. Save that at the nodes. {fields}")
        if len(fitting) > 1:
            raise InputError(f"{path} has several {kind} fields. Choose the solution with --field. {fields}")
        return fitting[0]

    def chosen_step(self, path: Path, field: str, steps: Sequence[Step]) -> Step:
        """Of the steps that hold the field, the last static one, unless another is asked for. A mode solves no case."""
        held = f'It holds "{field}" in {listed(map(str, steps))}.'
        asked = [step for step in steps if self.step in (None, step.number)]
        if not asked:
            raise InputError(f"{path} has no step {self.step} to audit. {held} Choose one of those with --step.")
        loaded = [step for step in asked if step.kind not in MODES]
        if not loaded:
            subject = path if self.step is None else f"Step {self.step} of {path}"
            raise InputError(f"{subject} has only modes, which solve no case with loads. {held} Audit a static step.")
        static = [step for step in loaded if step.kind == STATIC]
        return (static or loaded)[-1]
