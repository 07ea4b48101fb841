"""Pair a matrix or a graph of covariates with the dyads of the networks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array, listing, warn
from pymc_lrm.data.alignment import align, are_names, positions, read_square
from pymc_lrm.models.networks.reading import Network, each_network, is_graph, sparse_entries
from pymc_lrm.models.networks.two_modes import incidence


def with_covariates(networks: Sequence[Network], covariates: Mapping[str, Any], lag: int) -> list[Network]:
    """As attributes. Each is one for all, or a list with one for each network or modelled wave."""
    own: list[dict[str, Any]] = [{} for _ in networks]
    for name, given in covariates.items():
        if lag and each_network(given) is None:
            _require_one_order(networks, name, given)
        each = each_network(given) or [given] * len(networks)
        each = [None] * lag + each if len(each) == len(networks) - lag else each
        for attributes, covariate in zip(
            own, each if len(each) == len(own) else [None] * len(own), strict=True
        ):
            attributes[name] = covariate
    return [x._replace(attributes={**x.attributes, **more}) for x, more in zip(networks, own, strict=True)]


def _require_one_order(waves: Sequence[Network], name: str, covariate: Any) -> None:
    has_labels = is_graph(covariate) or incidence(covariate)[1:] != (None, None)
    if not has_labels and any(wave.names != waves[0].names for wave in waves):
        raise ValueError(
            f"The edge covariate {name!r} has no labels, and the waves do not list the same nodes in the "
            "same order. Pass a DataFrame whose rows and columns are named, or a matrix for each wave."
        )


def covariate_matrix(networks: Sequence[Network], name: str) -> Any:
    """Over the nodes of all the networks."""
    if any(network.attributes.get(name) is None for network in networks):
        raise ValueError(
            f"edgecov needs {name!r} for each network. Pass edge_covariates={{{name!r}: matrix}}."
        )
    title = f"The edge covariate {name!r}"
    blocks = [_in_order(network.attributes[name], network, title) for network in networks]
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{title} has a missing or infinite value.")
    return matrix


def _in_order(covariate: Any, network: Network, title: str) -> Any:
    """A graph gives its weights, or 1 for each tie. Positions are those of the network as it was given."""
    size = len(network.names)
    if not is_graph(covariate) and np.shape(incidence(covariate).values) == (
        network.first_mode_size,
        size - network.first_mode_size,
    ):
        return _between_modes(covariate, network, title)
    if network.source is not None:
        whole, kept = network.source
        return scipy.sparse.csr_array(_in_order(covariate, whole, title))[kept][:, kept]
    if is_graph(covariate):
        covariate = _weights_of(covariate, network, title)
    values, labels, _ = read_square(covariate, title)
    if labels is not None and (order := _order_of(labels, network, slice(None), title)) is not None:
        values = np.asarray(values)[np.ix_(order, order)]
    if np.shape(values) != (size, size):
        raise ValueError(
            f"{title} has shape {np.shape(values)}, not {(size, size)}. With two modes it may have a row for "
            "each node of the first, and a column for each of the second."
        )
    entries = sparse_entries(values, title)
    entries.data[entries.row == entries.col] = 0.0
    return entries


def _between_modes(covariate: Any, network: Network, title: str) -> Any:
    values, *labels = incidence(covariate)
    for axis, part in enumerate([slice(network.first_mode_size), slice(network.first_mode_size, None)]):
        if (own := labels[axis]) is not None and (order := _order_of(own, network, part, title)) is not None:
            values = np.take(values, order, axis)
    entries = sparse_entries(values, title)
    return scipy.sparse.block_array([[None, entries], [entries.T, None]])


def _order_of(labels: list[Any], network: Network, part: slice, title: str) -> Array | None:
    """Where each of some nodes is among a matrix's labels, or None to go by position."""
    names = network.names[part]
    for own in (list(network.table.index[part]), names):
        if len(labels) > len(own) and are_names(labels) and (places := positions(own, labels)).min() >= 0:
            return places
        if (order := align(labels, own, title, "the network").order) is not None:
            return order
    if isinstance(labels[0], str) and isinstance(names[0], str) and are_names(labels):
        warn(f"{title} has none of the network's labels, so it was paired with the nodes by position.")
    return None


def _weights_of(graph: Any, network: Network, title: str) -> Any:
    listed = list(graph.edges(data="weight", default=1.0))
    listed += [] if graph.is_directed() else [(b, a, weight) for a, b, weight in listed]
    labels = [end for edge in listed for end in edge[:2]]
    for own in (network.table.index, network.names):
        ends = positions(labels, own)
        if (ends >= 0).all():
            weights = [weight for *_, weight in listed]
            return scipy.sparse.coo_array((weights, ends.reshape(-1, 2).T), (len(own), len(own)))
    unknown = dict.fromkeys(label for label, end in zip(labels, ends, strict=True) if end < 0)
    raise ValueError(
        f"{title} has nodes that the network has not: {listing(unknown)}. Those are {listing(network.names)}."
    )
