"""Where Stokes' equations cease to stand for a real flow, by its Reynolds number."""

# From here on inertia changes a flow that bends or passes a body: the drag of a sphere by over a tenth.
INERTIAL = 1.0
# About here the flow in a straight pipe turns turbulent.
TURBULENT = 2000.0


def inertia_warnings(reynolds: float | None) -> list[str]:
    """Without the number itself, so that a run does not repeat them at each step."""
    if reynolds is None or reynolds <= INERTIAL:
        return []
    if reynolds <= TURBULENT:
        return [
            f"The Reynolds number is above {INERTIAL:g}, and Stokes' equations leave out inertia. Unless the flow "
            "runs straight, the real one can lie outside these intervals. Check it with a Navier-Stokes solver."
        ]
    return [
        f"The Reynolds number is above {TURBULENT:,.0f}, so the real flow is likely turbulent, and Stokes' equations "
        "cannot hold. These results say little about it. Check the units, or use a solver for turbulent flow."
    ]
