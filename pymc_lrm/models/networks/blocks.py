"""The dyads that may be ties: those within a block of nodes, and with two modes only those between them."""

from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import borrowed, kernel, leaf_kernel


class Blocks(NamedTuple):
    """Dyads are numbered block by block. They are ordered pairs if the network is directed."""

    members: Array  # the nodes, block by block, and in order within each
    starts: Array  # of each block among the members, and then their number
    first_mode_sizes: Array  # of each block, which with one mode is all of it
    dyad_starts: Array
    block_of: Array  # each node
    is_directed: bool
    has_two_modes: bool

    @classmethod
    def of(cls, block_of: Array, modes: Array | None, is_directed: bool) -> "Blocks":
        sizes = np.bincount(block_of)
        if modes is None:
            first_mode_sizes = sizes
            dyads = sizes * (sizes - 1) // (1 if is_directed else 2)
        else:
            first_mode_sizes = np.bincount(block_of[modes == 0], minlength=len(sizes))
            dyads = first_mode_sizes * (sizes - first_mode_sizes)
        members = np.argsort(block_of, kind="stable")
        starts, dyad_starts = np.r_[0, sizes.cumsum()], np.r_[0, dyads.cumsum()]
        return cls(
            members, starts, first_mode_sizes, dyad_starts, block_of, bool(is_directed), modes is not None
        )

    @property
    def dyads(self) -> int:
        return int(self.dyad_starts[-1])

    def allow(self, dyads: Array) -> Array:
        return self.block_of[dyads[:, 0]] == self.block_of[dyads[:, 1]]

    def dyads_at(self, numbers: Array) -> Array:
        return _dyads_at(self, numbers)

    def choices(self) -> tuple[Array, Array]:
        """For each node, how many could be the head of a tie from it, and the tail of a tie to it."""
        sizes = np.diff(self.starts)
        heads, tails = (
            (sizes - self.first_mode_sizes, self.first_mode_sizes)
            if self.has_two_modes
            else (sizes - 1, sizes - 1)
        )
        return heads[self.block_of], tails[self.block_of]


@leaf_kernel
def dyad_at(blocks: Blocks, number: int) -> tuple[int, int]:
    """With one mode, each node is paired with the next round a circle, then the next but one, and so on."""
    block, beyond = 0, blocks.first_mode_sizes.size
    while beyond - block > 1:
        middle = (block + beyond) // 2
        block, beyond = (middle, beyond) if blocks.dyad_starts[middle] <= number else (block, middle)
    start = blocks.starts[block]
    size = blocks.first_mode_sizes[block]
    gap, first = divmod(number - blocks.dyad_starts[block], size)
    if blocks.has_two_modes:
        second = size + gap
    else:
        second = first + gap + 1
        second -= size * (second >= size)
        if not blocks.is_directed and second < first:
            first, second = second, first
    return blocks.members[start + first], blocks.members[start + second]


@kernel
def _dyads_at(blocks: Blocks, numbers: Array) -> Array:
    unowned = borrowed(blocks)
    dyads = np.empty((numbers.size, 2), np.int64)
    for k in range(numbers.size):
        dyads[k, 0], dyads[k, 1] = dyad_at(unowned, numbers[k])
    return dyads
