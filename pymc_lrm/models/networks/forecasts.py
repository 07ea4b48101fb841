"""The next waves of a network."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lrm._common import Array, listing
from pymc_lrm.data.observations import Data
from pymc_lrm.models.networks.matrices import MOST_AS_MATRIX
from pymc_lrm.models.networks.node_tables import in_network_order, node_table
from pymc_lrm.models.networks.simulation import replicate, settle
from pymc_lrm.models.networks.space import Space
from pymc_lrm.models.networks.specification import Specification

_COST_OF_A_DYAD = 20  # in updates of a lattice's site


@dataclass(frozen=True)
class WaveForecaster:
    specification: Specification
    fitted: Space
    first: Space  # of the next wave
    steps: int
    length: int  # of each chain, in sweeps

    @classmethod
    def of(
        cls,
        specification: Specification,
        space: Space,
        steps: int,
        X: Any,
        eta: Array,
        rng: np.random.Generator,
    ) -> "WaveForecaster":
        """``X`` has the nodes' attributes from the next wave on. The chains are as long as η needs."""
        if not specification.lag:
            raise ValueError(
                "This network's formula does not look at an earlier wave, so it has no future. Use Form and "
                "Persist, or memory. sample_posterior_predictive draws networks like the observed one."
            )
        *waves, last = space.networks
        if X is not None:
            new = in_network_order(node_table(X), last.names, len(last.names)).table
            if not set(new) & set(last.table):
                raise ValueError(f"X has none of the nodes' attributes, which are {listing(last.table)}.")
            last = last._replace(table=last.table.assign(**{name: new[name].to_numpy() for name in new}))
        first = specification.next_wave([*waves, last], space)
        if not first.matrices.are_dense:
            raise ValueError(
                f"Forecasts are matrices, for up to {MOST_AS_MATRIX:,} nodes. Use the family's simulate."
            )
        return cls(specification, space, first, steps, settle(first, first.observed, eta, rng).sweeps)

    @property
    def size(self) -> int:
        return self.steps * int(np.prod(self.first.matrices.shape))

    @property
    def sweeps(self) -> int:
        return _COST_OF_A_DYAD * self.length

    def path(self, data: Data, eta: Array, rng: np.random.Generator) -> Array:
        space = self.first
        waves = []
        for step in range(self.steps):
            ties = replicate(space, space.observed, eta, rng, self.length)
            waves.append(space.matrices.values_of(ties))
            if step + 1 < self.steps:
                drawn = space.modelled[0]._replace(ties=ties)
                space = self.specification.next_wave([*space.networks[:-1], drawn], self.fitted)
        return np.array(waves)

    def labelled(self, paths: Array, name: str, rng: np.random.Generator) -> tuple[Array, dict[str, Any]]:
        axes = ("source", "target") if self.first.nodes.modes is None else ("b1", "b2")
        return paths, {
            "step": np.arange(1, self.steps + 1),
            **dict(zip(axes, self.first.site_labels, strict=True)),
        }
