"""Simulated ties as graphs of networkx."""

from typing import Any

import pandas as pd

from pymc_lrm._common import Array
from pymc_lrm.models.networks.reading import Network
from pymc_lrm.models.networks.space import Space
from pymc_lrm.models.networks.two_modes import MODE


def as_graphs(space: Space, ties: Array) -> list[Any]:
    """One for each network, with its nodes' names and attributes."""
    owners = space.nodes.networks[ties[:, 0]]
    firsts = space.nodes.sizes.cumsum() - space.nodes.sizes
    return [_graph(network, ties[owners == k] - firsts[k]) for k, network in enumerate(space.modelled)]


def _graph(network: Network, ties: Array) -> Any:
    """A name that both modes use becomes a pair, with the mode first."""
    import networkx as nx

    names = network.names
    if network.first_mode_size and len(set(names)) < len(names):
        names = list(zip(network.modes.tolist(), names, strict=True))
    table = network.table.assign(**{MODE: network.modes}) if network.first_mode_size else network.table
    graph = nx.DiGraph() if network.is_directed else nx.Graph()
    if network.source is None:  # so that a plain edge covariate is still in order
        graph.graph.update(network.attributes)
    graph.add_nodes_from(names)
    for column, values in table.items():
        own = {name: x for name, x in zip(names, values.tolist(), strict=True) if pd.isna(x) is not True}
        nx.set_node_attributes(graph, own, column)
    graph.add_edges_from((names[i], names[j]) for i, j in ties)
    return graph
