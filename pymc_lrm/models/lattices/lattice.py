"""What Ising and Potts fields have in common."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array, require_memory
from pymc_lrm.data import inputs
from pymc_lrm.data.chunks import is_lazy
from pymc_lrm.data.observations import Data
from pymc_lrm.data.states import encode
from pymc_lrm.data.tables import row_keys
from pymc_lrm.family.base import Family, shape_of
from pymc_lrm.family.dependence import MarkovField
from pymc_lrm.family.finite_sites import FiniteSites
from pymc_lrm.family.patterns import Patterns
from pymc_lrm.family.protocols import HasIndependenceModel, HiddenField, Hideable
from pymc_lrm.likelihood.absolute import Anchor
from pymc_lrm.likelihood.simulator import Simulated, StatisticsChain
from pymc_lrm.models.lattices.adjacency import NO_NEIGHBOURS
from pymc_lrm.models.lattices.geometry import Geometry
from pymc_lrm.models.lattices.hidden import sweep_labels
from pymc_lrm.models.lattices.site_graph import NO_SITES, PottsForm, SiteGraph

_FLOATS_FOR_A_SITE = 16.0  # the least that a simulation holds, with two neighbours


class Lattice(Family, HasIndependenceModel, Hideable):
    """A Markov random field, or a stack of independent ones."""

    sweeps = 100
    mirror: Array | None = None  # as a `StatisticsChain`'s

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self.boundary = geometry.boundary
        self.neighbours = geometry.neighbours
        self.ndim = geometry.ndim

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._geometry!r})"

    @abstractmethod
    def with_states(self, values: Any, observed: Any) -> Data:
        """Checked values with the labels of their states. ``observed`` is what the user gave."""

    @abstractmethod
    def simulated_states(self) -> Array: ...

    @abstractmethod
    def site_statistics(self, tallies: Array) -> Array:
        """Each state's statistics, from how many neighbours are in each state."""

    @abstractmethod
    def potts_form(self, eta: Array) -> PottsForm: ...

    @abstractmethod
    def field_statistics(self, counts: Array, agreement: Any, edges: float) -> Array:
        """T on the last axis, from how many sites are in each state and the weight of the agreeing edges."""

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to a lattice. Pass repeated grids as a stack.")
        observed, missing = inputs.unmasked(observed, self._geometry.mask)
        argument = inputs.maskable(observed)
        values = self._geometry.checked(inputs.as_array(observed, argument))
        data = self.with_states(inputs.finite(values, argument), observed)
        order, notes, labels = self._geometry.placement(observed)
        missing = None if missing is None else missing.reshape(values.shape)
        if missing is not None and not is_lazy(values):
            missing = np.asarray(missing)
        absent = self._geometry.mask
        return replace(data, missing=missing, order=order, notes=notes, absent=absent, site_labels=labels)

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        shape = shape_of(size, (self.ndim, self.ndim + 1), "the shape of a field or of a stack of fields")
        require_memory(_FLOATS_FOR_A_SITE * math.prod(shape), f"Simulating a lattice of shape {shape}")
        states = self.simulated_states()
        # Cluster moves melt an ordered start quickly, whereas order grows slowly out of a random one.
        values = np.full(shape, rng.choice(states), dtype=states.dtype)
        return Data(self._geometry.checked(values), states=states, absent=self._geometry.mask)

    def patterns(self, data: Data, pool: bool = True) -> Patterns:
        own, tallies, around, counts, products = self._geometry.neighbourhoods(data)
        # A conditional depends on the neighbours only through the differences between the tallies.
        contexts = row_keys(tallies - tallies.min(axis=1, keepdims=True) if pool else around)
        statistics = self.site_statistics(tallies.astype(float))
        columns = np.arange(statistics.shape[-1])
        sites = FiniteSites(columns, own, contexts, np.arange(float(len(data.states))), statistics)
        notes: tuple[str, ...] = ()
        if not np.ptp(own):
            notes += ("The grid has one colour: every site is in the same state.",)
        if not tallies.any():
            notes += (NO_NEIGHBOURS,)
        return Patterns([sites], counts, len(columns), MarkovField(products), notes)

    def total_statistics(self, data: Data) -> Array:
        if data.missing is not None:
            raise ValueError("The statistics of a lattice need every site observed.")
        data = data.expanded()
        graph = self._geometry.graph(data)
        return self._statistics(graph, self._present(data), len(data.states), _numbered(data))

    def _statistics(self, graph: SiteGraph, present: Array, size: int, states: Array) -> Array:
        return self.field_statistics(
            np.bincount(states, present, size), graph.agreement(states), graph.weight
        )

    def tracer(self, data: Data) -> StatisticsChain:
        data = data.expanded()
        start = _numbered(data)
        run = partial(self._trace, self._geometry.graph(data), self._present(data), len(data.states))
        free = StatisticsChain(partial(run, NO_SITES), start, start.size, mirror=self.mirror)
        if data.missing is None:
            return free
        return replace(
            free, clamped=StatisticsChain(partial(run, np.flatnonzero(~data.missing)), start, start.size)
        )

    def independence_model(self, data: Data, eta: Array, rng: np.random.Generator) -> Anchor:
        """With η's own fields, since a path that changed them would end on a flip of the whole lattice."""
        data = data.expanded()
        size = len(data.states)
        uncoupled = np.append(eta[:-1], 0.0)
        logs = scipy.special.log_softmax(self.field_statistics(np.eye(size), np.zeros(size), 0.0) @ uncoupled)
        seen = self._present(data) if data.missing is None else self._present(data) * ~data.missing.ravel()
        return Anchor(uncoupled, float(seen @ logs[_numbered(data)]))

    def _trace(
        self,
        graph: SiteGraph,
        present: Array,
        size: int,
        held: Array,
        states: Array,
        eta: Array,
        rng: np.random.Generator,
        sweeps: int,
    ) -> Simulated:
        states = states.copy()
        agreements, counts = graph.trace_classes(
            rng, states, size, self.potts_form(eta), sweeps, present, held
        )
        return Simulated(states, self.field_statistics(counts, agreements, graph.weight))

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        data_chain = self.tracer(replace(data, missing=None))
        return data.states[data_chain.run(data_chain.start, eta, rng, sweeps).state].reshape(
            data.values.shape
        )

    def hidden(self, shape: Any, sites: Sequence[Any] | None = None) -> HiddenField:
        data = self.blank(shape, np.random.default_rng(0))
        order, notes, labels = self._geometry.place(sites, "The field's dims")
        data = replace(data, order=order, notes=notes, site_labels=labels)
        graph = self._geometry.graph(data)
        if not graph.weight:
            data = replace(data, notes=(*notes, NO_NEIGHBOURS))
        present = self._present(data)
        size = len(data.states)
        return HiddenField(
            data,
            self.tracer(data),
            2 * graph.weight / present.sum(),
            partial(self._statistics, graph, present, size),
            partial(sweep_labels, graph, present, self.potts_form),
        )

    def image(self, data: Data) -> "np.ma.MaskedArray":
        """The first grid or slice, as positions in ``data.states``, masked where nothing is seen."""
        if self.ndim == 1:
            raise ValueError("A field on an adjacency has no image. Use goodness_of_fit.")
        hidden = self._present(data).reshape(data.values.shape) == 0
        hidden = hidden if data.missing is None else hidden | data.missing
        grids = np.ma.array(encode(data.values, data.states), mask=hidden)
        return grids.reshape(-1, *data.values.shape[-2:])[0]

    def _present(self, data: Data) -> Array:
        """1 for each site of the flattened stack that exists, and 0 for the others."""
        mask = self._geometry.mask
        return 1.0 - np.broadcast_to(False if mask is None else mask, data.values.shape).ravel()

    def summaries(self, data: Data) -> dict[str, float]:
        own, tallies, _, counts, _ = self._geometry.neighbourhoods(data)
        shares = counts / counts.sum()
        alike = tallies[np.arange(len(own)), own]
        present = tallies.sum(axis=1)
        return {
            "share of neighbours that agree": shares @ alike / max(shares @ present, 1e-300),
            "share of sites like every neighbour": shares @ (alike == present),
            "share of sites unlike every neighbour": shares @ (alike == 0),
            "share of the commonest state": np.bincount(own, shares).max(),
        }


def _numbered(data: Data) -> Array:
    return encode(data.values, data.states).astype(np.int32, order="C").ravel()
