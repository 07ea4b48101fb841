"""η as offset + matrix·θ, whose entries may depend on given atoms."""

from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.rewriter.polynomials import Monomial, PolynomialMap
from pymc_lrm.rewriter.roles import Roles

_DENSE = 40_000  # entries


class Design:
    def __init__(self, eta: Array, roles: Roles) -> None:
        terms = [
            (row, *roles.read(monomial), weight)
            for row, p in enumerate(eta)
            for monomial, weight in p.items()
        ]
        self.size = len(eta)
        self.rows = np.array([term[0] for term in terms], dtype=int)
        self.atoms = np.array([term[1] or 0 for term in terms], dtype=int)  # 0 for a term of the offset
        self.givens: list[Monomial] = [term[2] for term in terms]
        self.weights = np.array([term[3] for term in terms])
        self._entries = PolynomialMap([{given: weight} for _, _, given, weight in terms])
        if not np.isfinite(self.weights).all():
            raise ValueError("A parameter of an LRMPotential holds NaN or infinity.")

    def at(self, atoms: Array, coefficients: Array) -> tuple[Array, Any]:
        """The offset and the matrix, which is sparse when large. ``coefficients`` are the atoms of θ."""
        entries, linear = self._entries(atoms), self.atoms > 0
        offset = np.bincount(self.rows[~linear], entries[~linear], self.size)
        places, shape = (
            (self.rows[linear], np.searchsorted(coefficients, self.atoms[linear])),
            (self.size, len(coefficients)),
        )
        if shape[0] * shape[1] > _DENSE:
            return offset, scipy.sparse.csr_array((entries[linear], places), shape)
        matrix = np.zeros(shape)
        np.add.at(matrix, places, entries[linear])
        return offset, matrix
