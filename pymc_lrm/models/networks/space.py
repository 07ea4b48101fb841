"""All the networks that could have been observed, with a formula's statistics on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.models.networks.blocks import Blocks
from pymc_lrm.models.networks.decays import Decays
from pymc_lrm.models.networks.layers import (
    CHANGED,
    CURRENT,
    EARLIER,
    OPERATORS,
    UNION,
    Operator,
    add_tie,
    remember,
    remove_tie,
)
from pymc_lrm.models.networks.matrices import Matrices
from pymc_lrm.models.networks.reading import Network
from pymc_lrm.models.networks.terms.base import DEPENDENCES, CurvedTerm, NetworkTerm, Nodes
from pymc_lrm.models.networks.terms.calling import (
    Compiled,
    compile_change,
    find_changes,
    formula_of,
    record,
    scratch,
)
from pymc_lrm.models.networks.ties import Ties, empty_ties, opened

MOST_NODES = 20_000  # each chain holds a bit for every pair
NEVER = -1e9  # stands for a coefficient of −∞, whose product with 0 must be 0
_CHANGES_AT_A_NODE = 8  # that a term of shared partners may list


class Part(NamedTuple):
    """A term in its place in a formula."""

    term: NetworkTerm
    operator: Operator = OPERATORS["Cross"]
    offset: Array | None = None  # its coefficients, if they are given


class Toggles(NamedTuple):
    """For each of some dyads: whether it is a tie, and what it adds to the statistics and to the offsets."""

    is_tie: Array
    changes: Array
    log_base: Array


@dataclass(frozen=True, eq=False)
class Space:
    """Several networks are one, with no dyad between them. Ties are rows of two positions among all nodes.

    η has an entry for each statistic that is no offset. With curved terms it is a function of the parameters.
    """

    nodes: Nodes
    parts: Sequence[Part]  # with the offsets last
    blocks: Blocks
    holds: str  # the moves of `rewiring.MIXTURES` that the constraints need, or nothing if toggles serve
    observed: Array
    hidden: Array  # dyads that were not observed
    matrices: Matrices
    modelled: Sequence[Network]
    networks: Sequence[Network]  # as they were read, with any waves that are only conditioned on

    @cached_property
    def terms(self) -> list[NetworkTerm]:
        """Without the offsets."""
        return [part.term for part in self.parts if part.offset is None]

    @cached_property
    def offsets(self) -> Array:
        return np.concatenate([[], *(part.offset for part in self.parts if part.offset is not None)])

    @cached_property
    def labels(self) -> list[str]:
        return [label for term in self.terms for label in term.labels]

    @cached_property
    def term_of(self) -> list[NetworkTerm]:
        """For each statistic."""
        return [term for term in self.terms for _ in term.labels]

    @cached_property
    def decays(self) -> Decays | None:
        return Decays(self.terms) if any(isinstance(term, CurvedTerm) for term in self.terms) else None

    @property
    def coefficients(self) -> "Decays | Space":
        """What has the ``labels`` and ``term_of`` of ``coef``, in which a curved term has one entry."""
        return self.decays or self

    @property
    def fixes_tie_count(self) -> bool:
        return self.holds not in ("", "bounds")

    @cached_property
    def depends_on(self) -> str:
        own = [part.term.depends_on for part in self.parts]
        return max([*own, "degrees" if self.holds else "nothing"], key=DEPENDENCES.index)

    @property
    def earlier(self) -> Array:
        """The ties of the wave before."""
        return self.nodes.earlier[0] if self.nodes.earlier else self.observed[:0]

    @property
    def site_labels(self) -> tuple[list[Any], ...]:
        """The names of the first network's rows, and of its columns."""
        network = self.modelled[0]
        return network.names[: network.first_mode_size or None], network.names[network.first_mode_size :]

    @property
    def dyads(self) -> int:
        return self.blocks.dyads

    def is_among(self, dyads: Array, others: Array) -> Array:
        keys = np.array([len(self.nodes), 1])
        return np.isin(dyads @ keys, others @ keys) if len(others) else np.zeros(len(dyads), bool)

    def seen(self, dyads: Array) -> Array:
        """The dyads among these that were observed."""
        return dyads[~self.is_among(dyads, self.hidden)]

    def degrees(self, ties: Array) -> tuple[Array, Array]:
        """Out and in, which are the same if the network is undirected."""
        sent, received = (np.bincount(ends, minlength=len(self.nodes)) for ends in ties.T)
        return (sent, received) if self.nodes.is_directed else (sent + received, sent + received)

    def compiled(self) -> Compiled:
        """Never stored, since an address means nothing in another process."""
        addresses = np.array([compile_change(part.term.change).address for part in self.parts], np.int64)
        return self._without_addresses._replace(addresses=addresses)

    @cached_property
    def _without_addresses(self) -> Compiled:
        terms = [part.term for part in self.parts]
        values = [np.ravel(term.values).astype(float) for term in terms]
        firsts = np.cumsum([0, *(len(term.labels) for term in terms)])
        starts = np.cumsum([0, *map(len, values)])
        layers, signs = np.array([part.operator for part in self.parts]).T.copy()
        size = int(firsts[-1])
        lists = _CHANGES_AT_A_NODE * sum(term.depends_on == "partners" for term in terms)
        most_changes = 2 * size + lists * int(self.nodes.sizes.max())
        return Compiled(
            firsts, firsts, starts, layers, signs, np.concatenate([*values, [0.0]]), size, most_changes
        )

    @cached_property
    def _layers(self) -> int:
        """A bit for each that some term reads."""
        if not self.nodes.earlier:
            return 0
        read = {part.operator.layer for part in self.parts if part.term.depends_on != "nothing"}
        return sum(1 << layer for layer in {CURRENT, EARLIER, *read})

    def empty(self, ties: Array, spare: int = 1) -> Ties:
        """With room for these ties, and so many more at each node."""
        most, reserved = (int(np.bincount(x.ravel(), minlength=1).max()) for x in (ties, self.earlier))
        room = min(most + spare, int(self.nodes.sizes.max()))
        held = empty_ties(len(self.nodes), room, reserved, self.nodes.is_directed, self._layers)
        if self._layers:
            remember(held, self.earlier)
        return held

    @cached_property
    def _when_empty(self) -> Array:
        """The statistics. Some layers then hold the wave before."""
        each = []
        for term, (layer, sign), _ in self.parts:
            own = np.broadcast_to(term.empty, len(term.labels))
            if layer in (UNION, CHANGED):
                alone = replace(self, nodes=replace(self.nodes, earlier=()), parts=[Part(term)])
                own = alone.statistics(self.earlier)
            each.append(sign * own)
        return np.concatenate(each, dtype=float)

    def holding(self, ties: Array, spare: int = 1) -> tuple[Ties, Array]:
        """A network of those ties, and its statistics with those of the offsets."""
        held = self.empty(ties, spare)
        compiled = self.compiled()
        statistics = self._when_empty.copy()
        _add_all(compiled, scratch(compiled), held, np.ascontiguousarray(ties, np.int64), statistics)
        return held, statistics

    def split(self, statistics: Array) -> tuple[Array, Array]:
        """Along the last axis: those of η, and the log of the base measure that the offsets give."""
        size = len(self.labels)
        return statistics[..., :size], statistics[..., size:] @ self.offsets

    def statistics(self, ties: Array) -> Array:
        return self.holding(ties)[1][: len(self.labels)]

    def toggles(self, held: Ties, dyads: Array) -> Toggles:
        compiled = self.compiled()
        is_tie, changes = _changes(compiled, scratch(compiled), held, np.ascontiguousarray(dyads, np.int64))
        return Toggles(is_tie, *self.split(changes))


@kernel
def _add_all(
    compiled: Compiled, buffers: tuple[Array, Array], held: Ties, pairs: Array, statistics: Array
) -> None:
    formula = formula_of(compiled, buffers)
    ties = opened(held)
    for i, j in pairs:
        record(formula, find_changes(formula, ties, i, j), 1, statistics)
        add_tie(ties, i, j)


@kernel
def _changes(
    compiled: Compiled, buffers: tuple[Array, Array], held: Ties, dyads: Array
) -> tuple[Array, Array]:
    formula = formula_of(compiled, buffers)
    ties = opened(held)
    is_tie = np.zeros(len(dyads), np.bool_)
    changes = np.zeros((len(dyads), compiled.size))
    for k in range(len(dyads)):
        i, j = dyads[k, 0], dyads[k, 1]
        is_tie[k] = ties.has(i, j)
        if is_tie[k]:
            remove_tie(ties, i, j)
        record(formula, find_changes(formula, ties, i, j), 1, changes[k])
        if is_tie[k]:
            add_tie(ties, i, j)
    return is_tie, changes
