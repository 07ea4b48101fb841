"""The curve of a formula whose decays are estimated (Hunter and Handcock, 2006)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.likelihood.curved import Curve
from pymc_lrm.models.networks.terms.base import CurvedTerm, NetworkTerm
from pymc_lrm.models.networks.terms.weights import geometric_weights

LEAST_DECAY = -math.log(2)  # below which the weights swing ever more widely
NO_DECAY = f"A decay below {LEAST_DECAY:.2f} gives no model. Give it a prior such as HalfNormal, or fix it."
_MOST_BEND = 0.3  # the standard deviation of a decay, or the relative one of its coefficient


class _Bend(NamedTuple):
    term: CurvedTerm
    columns: slice  # of η
    coefficient: int  # its place among the parameters
    decay: int


class Decays(Curve):
    """The parameters are the coefficients, of which a curved term has one, and then the decays."""

    def __init__(self, terms: Sequence[NetworkTerm]) -> None:
        each = [[term.name] if isinstance(term, CurvedTerm) else term.labels for term in terms]
        self.labels = [label for own in each for label in own]
        self.term_of = [term for term, own in zip(terms, each, strict=True) for _ in own]
        self._bends: list[_Bend] = []
        coefficients: list[int] = []  # of each column
        for term, first in zip(terms, np.cumsum([0, *map(len, each)]).tolist(), strict=False):
            width = len(term.labels)
            if isinstance(term, CurvedTerm):
                columns = slice(len(coefficients), len(coefficients) + width)
                self._bends.append(_Bend(term, columns, first, len(self.labels) + len(self._bends)))
                coefficients += [first] * width
            else:
                coefficients += range(first, first + width)
        self._coefficients = np.array(coefficients)
        self.decay_labels = [f"{bend.term.name}.decay" for bend in self._bends]
        self.start = np.r_[np.full(len(self.labels), np.nan), [bend.term.decay for bend in self._bends]]

    def natural(self, parameters: Array) -> Array:
        etas = parameters[..., self._coefficients]
        for term, columns, _, place in self._bends:
            decay = np.where(parameters[..., place] < LEAST_DECAY, np.nan, parameters[..., place])
            etas[..., columns] *= geometric_weights(decay, len(term.labels))[..., 1:]
        return etas

    def jacobian(self, parameters: Array) -> Array:
        jacobian = np.eye(len(parameters))[self._coefficients]
        for term, columns, coefficient, place in self._bends:
            decay = max(parameters[place], LEAST_DECAY)
            counts = np.arange(len(term.labels))
            slopes = np.cumsum(counts * (-math.expm1(-decay)) ** np.maximum(counts - 1, 0)) * math.exp(-decay)
            jacobian[columns, coefficient] = geometric_weights(decay, len(term.labels))[1:]
            jacobian[columns, place] = parameters[coefficient] * slopes
        return jacobian

    def reported(self, statistics: Array) -> Array:
        """Each curved statistic at the formula's decay, and its derivative by that decay."""
        return statistics @ self.jacobian(np.nan_to_num(self.start, nan=1.0))

    def require_within_cutoffs(self, statistics: Array) -> None:
        for term, columns, *_ in self._bends:
            if statistics[columns][-1]:
                raise ValueError(
                    f"The network has counts above {len(term.labels) - 1}, which {term.name} cannot tell "
                    "apart. Give it a larger cutoff=."
                )

    def findings(self, draws: Array) -> list[str]:
        mean, sd = draws.mean(axis=0), draws.std(axis=0)
        return [
            f"The data leave the decay of {term.name} uncertain, so its posterior is far from Gaussian."
            for term, _, coefficient, place in self._bends
            if sd[place] > _MOST_BEND
            or (sd[place] > 1e-6 and sd[coefficient] > _MOST_BEND * abs(mean[coefficient]))
        ]
