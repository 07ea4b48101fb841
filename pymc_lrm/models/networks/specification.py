"""From a model's text and the networks as people hold them, to their `Space`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_lrm._common import Array, listing, require_memory
from pymc_lrm.family.multivariate import MATRICES_HELD
from pymc_lrm.models.networks.blocks import Blocks
from pymc_lrm.models.networks.constraints import Constraints
from pymc_lrm.models.networks.edge_covariates import covariate_matrix, with_covariates
from pymc_lrm.models.networks.formula import Call
from pymc_lrm.models.networks.layers import OPERATORS
from pymc_lrm.models.networks.matrices import MOST_AS_MATRIX, Matrices
from pymc_lrm.models.networks.offsets import require_possible, with_offsets
from pymc_lrm.models.networks.reading import Network, each_network
from pymc_lrm.models.networks.space import MOST_NODES, NEVER, Part, Space
from pymc_lrm.models.networks.terms.base import CurvedTerm, Nodes
from pymc_lrm.models.networks.two_modes import Tables, read_modes
from pymc_lrm.models.networks.waves import require_paired, tables_of_waves, transitions


@dataclass(frozen=True)
class Specification:
    """The arguments of an `ERGM`, parsed."""

    calls: Sequence[Call]
    constraints: Sequence[Call]
    offset_coef: Array
    tables: Tables
    directed: bool | None
    bipartite: bool | str | None
    covariates: Mapping[str, Any]

    @property
    def lag(self) -> int:
        """How many waves are only conditioned on."""
        return max(call.lag for call in self.calls)

    def networks(self, observed: Any) -> list[Network]:
        each = each_network(observed) or [observed]
        tables = self._tables_for(each)

        def read(directed: bool | None) -> list[Network]:
            return [read_modes(x, own, directed, self.bipartite) for x, own in zip(each, tables, strict=True)]

        networks = read(self.directed)
        if len({bool(network.first_mode_size) for network in networks}) > 1:
            raise ValueError("Some of the networks have two modes, and some one. Say which, with bipartite=.")
        if len({network.is_directed for network in networks}) > 1:
            networks = read(True)
        if self.lag:
            require_paired(each, networks)
        return with_covariates(networks, self.covariates, self.lag)

    def _tables_for(self, each: Sequence[Any]) -> Sequence[Tables]:
        if len(self.tables) == 1:
            is_waves = self.lag and len(each) > 1
            return (
                tables_of_waves(each, self.tables[0], self.bipartite)
                if is_waves
                else [self.tables] * len(each)
            )
        if len(self.tables) == len(each):
            return [[table] for table in self.tables]
        if len(self.tables) == 2 and len(each) == 1 and self.bipartite:
            return [self.tables]
        raise ValueError(
            f"nodes has {len(self.tables)} tables, but observed has {len(each)} networks. A table for each "
            "mode serves only one network, with bipartite=True. Otherwise join the modes' tables by "
            "pd.concat."
        )

    def next_wave(self, waves: Sequence[Network], fitted: Space | None) -> Space:
        """Its nodes, attributes and covariates are those of the last, and so are its ties to begin with.

        Its coefficients are those of the ``fitted`` waves, though it may lack some of their levels or nodes.
        """
        if len(waves) < self.lag:
            raise ValueError(f"This formula needs {self.lag} waves before the one that it simulates.")
        if len(waves[-1].hidden):
            raise ValueError(
                "The last wave has ties that were not observed, and the next is conditional on them. Fill "
                "them in."
            )
        space = self.space([*waves[-self.lag :], waves[-1]], False, None if fitted is None else fitted.nodes)
        if fitted is not None and (own := space.coefficients.labels) != (known := fitted.coefficients.labels):
            raise ValueError(
                "The next wave's statistics are not the fitted ones: they differ in "
                f"{listing(sorted(set(own) ^ set(known)))}. A new level or node has no coefficient."
            )
        return space

    def space(self, networks: Sequence[Network], is_list: bool, fitted: Nodes | None = None) -> Space:
        """Raises `ValueError` if the networks break a constraint."""
        groups = transitions(networks, self.lag) if self.lag else [[network] for network in networks]
        modelled, *earlier = zip(*groups, strict=True)
        nodes = replace(_nodes(modelled, earlier), fitted=fitted)
        constraints = Constraints.of(self.constraints, nodes)
        blocks = Blocks.of(constraints.block_of(nodes), nodes.modes, nodes.is_directed)
        parts = with_offsets([(_part(call, nodes), call.is_offset) for call in self.calls], self.offset_coef)
        if constraints.bounds is not None:
            parts.append(Part(constraints.bounds.term(nodes), offset=np.array([NEVER])))
        hidden = _joined(modelled, "hidden")
        space = Space(
            nodes,
            parts,
            blocks,
            constraints.holds,
            _joined(modelled, "ties"),
            hidden[blocks.allow(hidden)],
            Matrices.of(nodes, is_list),
            modelled,
            networks,
        )
        _require_within_limits(space)
        constraints.require_met(nodes, space.observed, space.degrees(space.observed))
        require_possible(space)
        return space


def _joined(networks: Sequence[Network], dyads: str) -> Array:
    firsts = np.cumsum([0, *(len(network.names) for network in networks)])
    return np.vstack(
        [getattr(network, dyads) + first for network, first in zip(networks, firsts, strict=False)]
    )


def _nodes(modelled: Sequence[Network], earlier: Sequence[Sequence[Network]]) -> Nodes:
    sizes = np.array([len(network.names) for network in modelled])
    if sizes.sum() > MOST_NODES:
        raise ValueError(f"observed has {sizes.sum():,} nodes in all, and the limit is {MOST_NODES:,}.")
    first = modelled[0]
    table = first.table if len(modelled) == 1 else pd.concat([network.table for network in modelled])
    modes = np.concatenate([network.modes for network in modelled]) if first.first_mode_size else None
    ties = [_joined(waves, "ties") for waves in earlier]
    return Nodes(table, first.is_directed, sizes, partial(covariate_matrix, modelled), modes, ties)


def _part(call: Call, nodes: Nodes) -> Part:
    term = call.term(nodes)
    if not call.operator:
        return Part(term)
    term = replace(term, labels=[f"{call.operator}~{label}" for label in term.labels])
    if isinstance(term, CurvedTerm):
        term = replace(term, name=f"{call.operator}~{term.name}")
    return Part(term, OPERATORS[call.operator])


def _require_within_limits(space: Space) -> None:
    statistics = len(space.labels)
    require_memory(MATRICES_HELD * float(statistics) ** 2, f"A formula with {statistics:,} statistics")
    labels = space.coefficients.labels
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in pd.Series(labels).value_counts().items() if count > 1]
        raise ValueError(f"The formula has {listing(repeated)} more than once.")
    if not space.dyads:
        raise ValueError("The constraint blockdiag leaves no two nodes that could be tied.")
    if len(space.hidden) and not space.matrices.are_dense:
        raise ValueError(f"Unobserved ties are for networks of up to {MOST_AS_MATRIX:,} nodes.")
    if len(space.hidden) and space.holds:
        raise ValueError(
            "A constraint that holds the ties or the degrees, or sets a least degree, needs every tie "
            "observed."
        )
