"""What has probably gone wrong with a given solution, in words. These are judgements, and no part of the proof."""

from collections.abc import Sequence

import numpy as np

from hypercircle.auditing.distances import Distances
from hypercircle.auditing.own_mesh import Symptoms
from hypercircle.estimator.formulas import Interval
from hypercircle.model.materials import Material

# From this share of the smaller of the two solutions' norms on, an error counts as about 100%.
NEARLY_ALL = 0.8
OTHER_SCALE = 0.05  # a best-fitting factor that is further from 1 is worth a word
SCALED_SHARE = 0.7  # of the error: that factor must leave less
MISSED_VALUE = 1e-4  # of the largest value
RESIDUAL_SHARE = 0.25  # of the error
ROUNDING_SHARE = 0.2  # of the error
ROUND_OFF = 1e-10  # of the norm: a smaller rounding is not worth a word
LOCKING_RATIO = 10.0  # of the stiffness against a change of volume to that against shear; Poisson's ratio is about 0.45
LOCKED = 2.0  # the error over that of the interpolant


def findings(
    error: Interval, exact_norm: float, distances: Distances, symptoms: Symptoms, materials: Sequence[Material]
) -> dict[str, str]:
    """Sentences by their kind: "model", "values", "residual", "locking" and "rounding"."""
    residual = symptoms.residual
    is_rounding = symptoms.rounding > ROUNDING_SHARE * error.centre
    is_real = error.lower > 0 and not is_rounding
    is_unbalanced = is_real and residual is not None and residual > RESIDUAL_SHARE * error.centre
    is_huge = is_real and error.centre > NEARLY_ALL * min(exact_norm, distances.norm)
    scaled_error = distances.scaled_share * exact_norm
    scaling_helps = abs(distances.scale - 1) > OTHER_SCALE and scaled_error < SCALED_SHARE * error.lower
    is_locked = (
        any(map(_is_nearly_incompressible, materials))
        and error.lower > LOCKED * symptoms.interpolation
        and not (is_unbalanced or is_rounding)
        and residual is not None
    )

    found = {}
    fit = (
        f"The best-fitting scale factor is {distances.scale:.4g}, "
        f"which leaves an error of about {distances.scaled_share:.0%}."
    )
    if scaling_helps:
        found["model"] = f"The two models probably differ in their loads, materials or units. {fit}"
    elif is_huge and (residual is None or is_unbalanced):
        found["model"] = (
            "The error is near or above 100%, so the two models probably differ: compare their supports, loads, "
            f"materials and units. {fit}"
        )
    elif is_huge and not is_locked:
        found["model"] = (
            "The error is near or above 100%. Either the two models differ, or the mesh is far too coarse for its "
            f"elements, as linear ones are in bending. {fit}"
        )
    if symptoms.value_miss > MISSED_VALUE * symptoms.largest_value:
        found["values"] = (
            f"It misses a prescribed value by {symptoms.value_miss:.3g}, while its largest value is "
            f"{symptoms.largest_value:.3g}. The energy error does not see a constant or a rigid motion. "
            "Compare the supports of the two models."
        )
    if is_unbalanced and not scaling_helps:
        found["residual"] = (
            f"It does not solve these equations on its own mesh: about {residual:.3g} or more of its error is no fault "
            "of the mesh. Its solver may not have converged, its loads may differ, or its elements are mixed or "
            "have reduced integration."
        )
    if is_locked:
        found["locking"] = (
            "Its elements probably lock: the material is nearly incompressible, and the same mesh could hold a field "
            "that is much nearer to the solution. Use a higher degree, or mixed elements."
        )
    if is_rounding and symptoms.rounding > ROUND_OFF * distances.norm:
        found["rounding"] = (
            f"The rounding of its numbers alone gives an error of about {symptoms.rounding:.2g}, which is no fault of "
            "the mesh. Save the result with more digits."
        )
    return found


def _is_nearly_incompressible(material: Material) -> bool:
    return material.is_isotropic and np.linalg.norm(material.root_stiffness, 2) ** 2 > LOCKING_RATIO * material.modulus
