"""The counted loss of every bootstrap replicate in one pass. Replicates lie along the last axis."""

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel


@kernel
def tally_cells(counts: Array, cell_of_pattern: Array, cells: int) -> Array:
    tallies = np.zeros((cells, counts.shape[1]))
    for pattern in range(len(counts)):
        own = counts[pattern]
        total = tallies[cell_of_pattern[pattern]]
        for replicate in range(own.size):
            total[replicate] += own[replicate]
    return tallies


@kernel
def accumulate(
    mass: Array,
    logs_here: Array,
    logs_there: Array,
    moves: tuple[Array, Array, Array, Array],
    differences: Array,
    base: Array,
    columns: Array,
    matrices: Array,
    vectors: Array,
) -> None:
    """Add one block's comparisons to nΛ and nν. One whose log-ratio is not finite is dropped."""
    patterns, here, there, shares = moves
    width = columns.size
    replicates = mass.shape[1]
    # With nothing dropped, a pattern's comparisons share their weights, and can be summed first.
    merge = np.isfinite(logs_there).all()
    lower = np.zeros((width * (width + 1) // 2, replicates))
    linear = np.zeros((width, replicates))
    outer = np.zeros(len(lower))
    weights = np.empty(replicates)
    pulls = np.empty(replicates)
    for move in range(patterns.size):
        origin = logs_here[here[move]]
        alternative = logs_there[there[move]]
        own = mass[patterns[move]]
        change = differences[move]
        offset = base[move]
        for k in range(replicates):
            log_ratio = alternative[k] - origin[k] - offset
            kept = abs(log_ratio) < np.inf
            weights[k] = own[k] * kept
            pulls[k] = own[k] * (log_ratio if kept else 0.0)
        for i in range(width):
            scaled = shares[move] * change[i]
            start = i * (i + 1) // 2
            for k in range(replicates):
                linear[i, k] += scaled * pulls[k]
            for j in range(i + 1):
                outer[np.uint64(start + j)] += scaled * change[j]
        if not merge or move + 1 == patterns.size or patterns[move + 1] != patterns[move]:
            for entry in range(outer.size):
                product = outer[entry]
                for k in range(replicates):
                    lower[entry, k] += product * weights[k]
                outer[entry] = 0.0
    for k in range(replicates):
        for i in range(width):
            vectors[k, columns[i]] += linear[i, k]
            for j in range(width):
                matrices[k, columns[i], columns[j]] += lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j), k]
