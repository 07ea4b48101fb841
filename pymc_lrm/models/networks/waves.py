"""Waves of one network over time. Each is modelled given those before it, on the nodes that they all have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_lrm._common import Array
from pymc_lrm.data.alignment import are_names, positions
from pymc_lrm.models.networks.node_tables import rows_for
from pymc_lrm.models.networks.reading import Network, distinct_nodes, edge_list, is_graph
from pymc_lrm.models.networks.two_modes import Tables, read_modes


def tables_of_waves(waves: Sequence[Any], table: pd.DataFrame | None, bipartite: Any) -> list[Tables]:
    """From one table, or none, for all the waves.

    A graph or a labelled matrix says who was there. An edge list cannot tell an isolate from someone who has
    left, so it has the nodes of every wave.
    """
    lists = [listed.ends for listed in map(edge_list, waves) if listed is not None]
    if table is None and len(lists) == len(waves) and not np.isin(np.vstack(lists), [0, 1]).all():
        ends = np.vstack(lists)
        parts = [ends[:, :1], ends[:, 1:]] if bipartite is True else [ends]
        return [[pd.DataFrame(index=pd.Index(distinct_nodes(x), tupleize_cols=False)) for x in parts]] * len(
            waves
        )
    if table is None or lists:
        return [[table]] * len(waves)
    said = bipartite if isinstance(bipartite, bool) and not is_graph(waves[0]) else None  # without the table
    return [[rows_for(table, read_modes(wave, [None], None, said).names)] for wave in waves]


def require_paired(waves: Sequence[Any], networks: Sequence[Network]) -> None:
    is_plain = [not is_graph(x) and not are_names(own.names) for x, own in zip(waves, networks, strict=True)]
    if any(is_plain) and len({(len(own.names), own.first_mode_size) for own in networks}) > 1:
        raise ValueError(
            "The waves differ in size, and have no labels by which to pair their nodes. Pass graphs, or "
            "tables whose rows and columns are named."
        )


def transitions(waves: Sequence[Network], lag: int) -> list[list[Network]]:
    """For each wave that is modelled, it and then the ``lag`` before it, latest first, on the same nodes."""
    if len(waves) <= lag:
        raise ValueError(
            f"This formula models a wave given the {'one' if lag == 1 else lag} before it, so observed must "
            f"be a list of at least {lag + 1} waves, but has {len(waves)}."
        )
    for number, wave in enumerate(waves[:-1]):
        if len(wave.hidden):
            raise ValueError(
                f"Wave {number + 1} has ties that were not observed, and the next is conditional on them. "
                "Fill them in, or leave those nodes out of that wave."
            )
    found = []
    for number in range(lag, len(waves)):
        recent = waves[number - lag : number + 1][::-1]
        places = np.array([_places(recent[0], wave) for wave in recent])
        places = places[:, (places >= 0).all(axis=0)]
        modes = recent[0].modes[places[0]]
        if len(modes) < 2 or (recent[0].first_mode_size and not np.ptp(modes)):
            raise ValueError(f"Wave {number + 1} has no pair of nodes in common with the waves before it.")
        found.append([wave.on(own) for wave, own in zip(recent, places, strict=True)])
    return found


def _places(wave: Network, other: Network) -> Array:
    """Where each of a wave's nodes is in another, or −1."""
    first = positions(wave.names[: wave.first_mode_size], other.names[: other.first_mode_size])
    second = positions(wave.names[wave.first_mode_size :], other.names[other.first_mode_size :])
    return np.r_[first, np.where(second < 0, -1, second + other.first_mode_size)].astype(int)
