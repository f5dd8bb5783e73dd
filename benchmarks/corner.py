"""The Stokes flow with the strongest singularity at the L-shape's corner, where it does not slip."""

import math
from typing import Any

CORNER_EXPONENT = 0.5444837367824639


def corner_velocity(library: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """In terms of the sin, cos and atan2 of a `library`, which is UFL or NGSolve."""
    a, opening, sin, cos = CORNER_EXPONENT, 1.5 * math.pi, library.sin, library.cos
    # Measured from the bisector, the angle has its cut outside the domain.
    angle = library.atan2(-x - y, y - x) + opening / 2
    cosine, modes = math.cos(a * opening), ((1, 1 + a), (-1, 1 - a))
    psi = sum(sign * (cosine * sin(k * angle) / k - cos(k * angle)) for sign, k in modes)
    slope = sum(sign * (cosine * cos(k * angle) + k * sin(k * angle)) for sign, k in modes)
    size = (x**2 + y**2) ** (a / 2)
    along = (1 + a) * sin(angle) * psi + cos(angle) * slope, sin(angle) * slope - (1 + a) * cos(angle) * psi
    return size * along[0], size * along[1]
