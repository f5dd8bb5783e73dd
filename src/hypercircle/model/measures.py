"""The numbers that are read off a stress or off u at one place.

Each is a convex function f with f(a s) = a f(s) for a > 0. So f(s) = g . s for its gradient g at s, and f(t) >= g . t
for every t. Samples have their entries last: u's components, or a 3 by 3 stress row by row.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hypercircle.model.materials import spherical

DEVIATORIC = np.eye(9) - spherical(3)


@dataclass(frozen=True, eq=False)
class Measure(ABC):
    """|f(s) - f(t)| <= |gauge (s - t)|. The quantity is `sign` times f, and its peak is where f is highest."""

    gauge: np.ndarray
    sign: float = 1.0
    least: float = -math.inf  # of f

    @abstractmethod
    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """f of each sample."""

    @abstractmethod
    def gradient(self, sample: np.ndarray) -> np.ndarray:
        """Of f at one sample. At a kink, that of any plane which touches f from below."""

    @property
    def size_of_unit(self) -> float:
        """The largest `size` of a sample of length one."""
        return float(np.linalg.norm(self.gauge, 2))

    def size(self, samples: np.ndarray) -> np.ndarray:
        """A norm that covers f, and does not vanish by luck as one component may."""
        return np.linalg.norm(samples @ self.gauge.T, axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Component(Measure):
    """factors . s"""

    factors: np.ndarray

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return samples @ self.factors

    def gradient(self, sample: np.ndarray) -> np.ndarray:
        return self.factors


class Length(Measure):
    """|gauge s|"""

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return self.size(samples)

    def gradient(self, sample: np.ndarray) -> np.ndarray:
        vector = self.gauge @ sample
        if not vector.any():
            vector = self.gauge[:, 0]
        return vector @ self.gauge / np.linalg.norm(vector)


@dataclass(frozen=True, eq=False, kw_only=True)
class Principal(Measure):
    """A weighted sum of the principal stresses."""

    weights: tuple[float, float, float]  # of the least, the middle and the greatest

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(samples.reshape(*samples.shape[:-1], 3, 3)) @ self.weights

    def gradient(self, sample: np.ndarray) -> np.ndarray:
        axes = np.linalg.eigh(sample.reshape(3, 3)).eigenvectors
        return (axes * self.weights @ axes.T).ravel()


def component(factors: np.ndarray) -> Component:
    return Component(np.linalg.norm(factors) * np.eye(len(factors)), factors=factors)


def length(entries: int) -> Length:
    return Length(np.eye(entries), least=0.0)


# Of a solid. Von Mises' stress is sqrt(3/2) |dev sigma|, and Tresca's the greatest principal stress less the least.
CRITERIA: dict[str, Measure] = {
    "von_mises": Length(math.sqrt(3 / 2) * DEVIATORIC, least=0.0),
    "max_principal": Principal(np.eye(9), weights=(0, 0, 1)),
    "min_principal": Principal(np.eye(9), sign=-1.0, weights=(-1, 0, 0)),
    "tresca": Principal(math.sqrt(2) * DEVIATORIC, least=0.0, weights=(-1, 0, 1)),
}


def all_criteria(samples: np.ndarray) -> dict[str, np.ndarray]:
    """Each with its sign. They share the principal stresses, which take most of the time."""
    principal = np.linalg.eigvalsh(samples.reshape(-1, 3, 3))
    return {
        name: each.sign * (principal @ each.weights if isinstance(each, Principal) else each(samples))
        for name, each in CRITERIA.items()
    }


def along(direction: np.ndarray, is_vector_problem: bool) -> np.ndarray:
    """The factors d d^T of the normal stress along a direction of any length, or d of a scalar problem's flux."""
    unit = direction / np.abs(direction).max()
    unit /= np.linalg.norm(unit)
    return np.outer(unit if is_vector_problem else 1.0, unit)


def as_3_by_3(stresses: np.ndarray) -> np.ndarray:
    """[..., 9] from [..., component, axis]. The other entries are zero."""
    whole = np.zeros((*stresses.shape[:-2], 3, 3))
    whole[..., : stresses.shape[-2], : stresses.shape[-1]] = stresses
    return whole.reshape(*stresses.shape[:-2], 9)
