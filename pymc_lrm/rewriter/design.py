"""η as offset + matrix·θ, whose entries may depend on given atoms."""

from functools import cache
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.rewriter.polynomials import ONE, Monomial, PolynomialMap
from pymc_lrm.rewriter.roles import Roles

_DENSE = 40_000  # entries


class Design:
    def __init__(self, eta: Array, roles: Roles) -> None:
        read = cache(roles.read)
        terms = [(row, *term) for row, polynomial in enumerate(eta) for term in polynomial.items()]
        readings = [read(monomial) for _, monomial, _ in terms]
        self.size = len(eta)
        self.rows = np.array([row for row, _, _ in terms], dtype=int)
        self.weights = np.array([weight for _, _, weight in terms])
        self.atoms = np.array([coefficient or ONE for coefficient, _ in readings], dtype=int)
        self.givens: list[Monomial] = [given for _, given in readings]
        self._entries = PolynomialMap(
            [{g: w} for g, w in zip(self.givens, self.weights.tolist(), strict=True)]
        )
        if not np.isfinite(self.weights).all():
            raise ValueError("A parameter of an LRMPotential holds NaN or infinity.")

    def at(self, atoms: Array, coefficients: Array) -> tuple[Array, Any]:
        """The offset and the matrix, which is sparse when large. ``coefficients`` are the atoms of θ."""
        entries = self._entries(atoms)
        linear = self.atoms != ONE
        offset = np.bincount(self.rows[~linear], entries[~linear], self.size)
        places = self.rows[linear], np.searchsorted(coefficients, self.atoms[linear])
        shape = self.size, len(coefficients)
        if shape[0] * shape[1] > _DENSE:
            return offset, scipy.sparse.csr_array((entries[linear], places), shape)
        matrix = np.zeros(shape)
        np.add.at(matrix, places, entries[linear])
        return offset, matrix
