"""Bases of the matrices in which a stress takes its values."""

from functools import cache

import numpy as np


def tensor_basis(components: int, dim: int, symmetric: bool) -> np.ndarray:
    """[tensor, component, axis]: an orthonormal basis of the `components` by `dim` matrices, or `symmetric` ones."""
    units = np.eye(components * dim).reshape(components, dim, components, dim)
    if not symmetric:
        return units.reshape(-1, components, dim)
    tensors = (units + units.swapaxes(2, 3))[np.triu_indices(dim)]
    return tensors / np.linalg.norm(tensors, axis=(1, 2), keepdims=True)


@cache
def skew_tensors(dim: int) -> np.ndarray:
    """[part, i, j]: the permutation symbol in `dim` dimensions. Its products with a matrix are the skew parts."""
    if dim == 2:
        return np.array([[[0.0, 1.0], [-1.0, 0.0]]])
    axes = np.eye(3)
    return np.cross(axes[:, None], axes).transpose(2, 0, 1)
