"""The distance (u + βv)ᵀ(I + βA)⁻¹(u + βv) at many β.

One rotation makes A tridiagonal, after which each β costs O(p). It is the first and cheaper half of an
eigendecomposition.
"""

import math

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel


@kernel
def _reflect(vector: Array, normal: Array) -> None:
    along = 0.0
    for i in range(normal.size):
        along += normal[i] * vector[i]
    for i in range(normal.size):
        vector[i] -= along * normal[i]


@kernel
def tridiagonalise(matrices: Array, fixed: Array, moving: Array) -> Array:
    """Householder reflections of each A, u and v, in place. Returns the diagonals, the bands, u and v."""
    size = matrices.shape[1]
    out, image = np.zeros((len(matrices), 4, size)), np.empty(size)
    for replicate, matrix in enumerate(matrices):
        for k in range(size - 1):
            normal, pushed = matrix[k, k + 1 :], image[k + 1 :]
            length = math.copysign(math.sqrt(np.sum(normal**2)), normal[0])
            out[replicate, 1, k + 1] = -length
            if length == 0:
                continue
            normal[0] += length
            normal /= math.sqrt(length * normal[0])
            pushed[:] = 0.0
            for i in range(normal.size):
                row, weight = matrix[k + 1 + i, k + 1 :], normal[i]
                for j in range(normal.size):
                    pushed[j] += weight * row[j]
            pushed -= 0.5 * np.sum(pushed * normal) * normal
            for i in range(normal.size):
                row, own, other = matrix[k + 1 + i, k + 1 :], normal[i], pushed[i]
                for j in range(normal.size):
                    row[j] -= own * pushed[j] + other * normal[j]
            _reflect(fixed[replicate, k + 1 :], normal)
            _reflect(moving[replicate, k + 1 :], normal)
        for k in range(size):
            out[replicate, 0, k], out[replicate, 2, k] = matrix[k, k], fixed[replicate, k]
            out[replicate, 3, k] = moving[replicate, k]
    return out


@kernel
def distances(pencils: Array, betas: Array, identity: float, fixed: float) -> Array:
    """A row for each pencil and a column for each β, with I and u scaled by ``identity`` and ``fixed``."""
    out = np.zeros((len(pencils), betas.size))
    pivots, solved = np.empty(betas.size), np.empty(betas.size)
    for replicate in range(len(pencils)):
        pivots[:], solved[:] = 1.0, 0.0
        for k in range(pencils.shape[2]):
            diagonal, band = pencils[replicate, 0, k], pencils[replicate, 1, k]
            start, slope = fixed * pencils[replicate, 2, k], pencils[replicate, 3, k]
            for b in range(betas.size):
                ratio = betas[b] * band / pivots[b]
                pivots[b] = max(identity + betas[b] * (diagonal - ratio * band), identity)
                solved[b] = start + betas[b] * slope - ratio * solved[b]
                out[replicate, b] += solved[b] ** 2 / pivots[b]
    return out
