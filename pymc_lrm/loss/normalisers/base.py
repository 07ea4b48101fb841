"""What a chain asks of log Z."""

from typing import Protocol

import numpy as np

from pymc_lrm._common import Array


class FollowingNormaliser(Protocol):
    """log Z up to a constant. It changes only when told to follow, and only finitely often."""

    def fresh(self, rng: np.random.Generator) -> "FollowingNormaliser":
        """For a new chain. Nothing that other chains do can change its values."""

    def follow(self, eta: Array, is_settled: bool) -> None:
        """Make it hold near η: roughly while the chain is still on its way, and then precisely."""

    def review(self, etas: Array) -> None:
        """A chance to work harder, given draws from the end of tuning."""

    def value(self, eta: Array) -> float: ...

    def gradient(self, eta: Array) -> Array: ...

    def curvature(self, eta: Array) -> Array:
        """Roughly."""

    def error(self, etas: Array) -> float:
        """What the simulation's noise does to the mean of these posterior draws, in standard deviations."""
