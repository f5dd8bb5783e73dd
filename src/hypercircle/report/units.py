"""The labels of a report's figures, from those that the case gives. Where one is not known, it is empty."""

from collections.abc import Mapping

# By equation, what each kind of quantity is measured in. An integral's unit would be too long to help.
_STRESSES = dict.fromkeys(("MeanStress", "PointStress", "PeakStress", "PressureDrop"), "stress")
_FORCES = {"Reaction": "force", "Torque": "moment"}
_VALUES = ("Mean", "Point", "Peak")
MEASURED_IN = {
    "elasticity": {**dict.fromkeys(_VALUES, "length"), **_STRESSES, **_FORCES},
    "stokes": {**_STRESSES, **_FORCES},
    "poisson": {**dict.fromkeys(_VALUES, "temperature"), "Reaction": "power"},
}


class Units:
    def __init__(self, given: Mapping[str, str] | None, dim: int) -> None:
        self.given = dict(given or {})
        length, force = self.given.get("length"), self.given.get("force")
        derived = {}
        if length:
            derived["volume"] = length + "²³"[dim - 2]
        if length and force:
            time = self.given.get("time", "s")
            derived |= {
                "stress": f"{force}/{length}²",
                "moment": f"{force} {length}",
                "mass": f"{force} {time}²/{length}",
            }
        self._labels = derived | self.given
        if dim == 2:  # totals are for unit thickness
            totals = ("force", "moment", "power", "mass")
            self._labels |= {
                kind: f"{self._labels[kind]} per {length}" * bool(length) for kind in totals if kind in self._labels
            }

    def of(self, kind: str | None) -> str:
        return self._labels.get(kind or "", "")

    def of_quantity(self, equation: str, kind: str | None) -> str:
        return self.of(MEASURED_IN[equation].get(kind or ""))

    def heading(self, text: str, kind: str | None) -> str:
        """That of a column."""
        return f"{text} [{self.of(kind)}]" if self.of(kind) else text
