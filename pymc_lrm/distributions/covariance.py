"""The covariance of a group's effects, in a form that the rewriter knows."""

from itertools import combinations

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array


class GroupCovariance(OpFromGraph):
    """Its inputs are the standard deviations, and (1 + ρ)/2 for each partial correlation ρ."""


def group_covariance(sd: Variable, partials: Variable, size: int) -> Variable:
    inputs = [pt.dvector(shape=(size,)), pt.dvector(shape=(size * (size - 1) // 2,))]
    covariance = pt.outer(inputs[0], inputs[0]) * correlation_matrix(inputs[1], size)
    op = GroupCovariance(inputs, [covariance], inline=True, name="covariance")
    return op(*(new.type.filter_variable(x) for new, x in zip(inputs, (sd, partials), strict=True)))


def correlation_matrix(partials: Variable, size: int) -> Variable:
    """The pair (i, j) has its partial correlation given all before i, in the order of ``np.triu_indices``."""
    rows = [[pt.constant(float(i == j), dtype="float64") for j in range(size)] for i in range(size)]
    for entry, (column, row) in enumerate(combinations(range(size), 2)):
        share = partials[entry]
        rows[row][column] = rows[row][row] * (2 * share - 1)
        rows[row][row] = rows[row][row] * 2 * pt.sqrt(share * (1 - share))
    root = pt.stack([pt.stack(row) for row in rows])
    return pt.dot(root, root.T)


def lkj_shapes(concentration: float, size: int) -> Array:
    """Partials that are Beta(b, b) with these b make the matrix LKJ (Lewandowski et al., 2009)."""
    return concentration + (size - 2 - np.triu_indices(size, 1)[0]) / 2
