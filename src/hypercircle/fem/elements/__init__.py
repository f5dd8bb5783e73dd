"""The elements of a pair of degree k, on the regular simplex. The degree is data: nothing here branches on its value.

Points are barycentric coordinates, tables have a row for each basis function, and integrals are means.
"""

from hypercircle.fem.elements.displacement import DisplacementElement, displacement_element
from hypercircle.fem.elements.divergence import DivergenceInverse, divergence_inverse
from hypercircle.fem.elements.stress import StressElement, stress_element
from hypercircle.fem.elements.tensors import skew_tensors

__all__ = [
    "DisplacementElement",
    "DivergenceInverse",
    "StressElement",
    "displacement_element",
    "divergence_inverse",
    "skew_tensors",
    "stress_element",
]
