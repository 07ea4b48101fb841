"""What Ising and Potts lattices have in common: geometry, masks, and the pattern table."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array, require_memory, whole_number
from pymc_lrm.data import inputs
from pymc_lrm.data.alignment import order_notes, row_labels
from pymc_lrm.data.observations import Data
from pymc_lrm.data.states import encode
from pymc_lrm.data.tables import row_keys
from pymc_lrm.families.base import Family, shape_of
from pymc_lrm.families.capabilities import HasImage, Simulated, Tracer
from pymc_lrm.families.lattices.site_graph import SiteGraph
from pymc_lrm.families.lattices.tiles import Coding, Tiling
from pymc_lrm.sites.dependence import MarkovField
from pymc_lrm.sites.finite import FiniteSites
from pymc_lrm.sites.patterns import Patterns


class Lattice(Family, HasImage):
    """A Markov random field on a rectangular grid, or on a stack of independent grids."""

    sweeps = 100
    mirror: Array | None = None  # as a `Tracer`'s

    def __init__(self, boundary: str, neighbours: int | None, ndim: int, mask: Any) -> None:
        if boundary not in ("free", "periodic"):
            raise ValueError(f"boundary must be 'free' or 'periodic', not {boundary!r}.")
        if whole_number(ndim, "ndim", 2) > 3:
            raise ValueError(f"ndim must be 2 or 3, not {ndim}.")
        faces = 2 * ndim
        corners = 3**ndim - 1
        if neighbours not in (None, faces, corners):
            raise ValueError(f"neighbours must be {faces} or {corners} when ndim={ndim}, not {neighbours!r}.")
        self.boundary = boundary
        self.neighbours = neighbours or faces
        self.ndim = ndim
        steps = np.array([step for step in product((-1, 0, 1), repeat=ndim) if any(step)])
        self._steps = steps if neighbours == corners else steps[np.abs(steps).sum(axis=1) == 1]
        self._mask = None if mask is None else _read_mask(mask, ndim)
        self._mask_rows = row_labels(mask)
        self._graphs: dict[tuple[int, ...], SiteGraph] = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(boundary={self.boundary!r}, neighbours={self.neighbours})"

    @abstractmethod
    def with_states(self, values: Any, observed: Any) -> Data:
        """Checked values with the labels of their states. ``observed`` is what the user gave."""

    @abstractmethod
    def simulated_states(self) -> Array: ...

    @abstractmethod
    def site_statistics(self, tallies: Array) -> Array:
        """Each state's statistics, from how many neighbours are in each state."""

    @abstractmethod
    def potts_form(self, eta: Array) -> tuple[float, float]:
        """The gain for an agreeing edge, and for a site in the second state."""

    @abstractmethod
    def field_statistics(self, seconds: Any, sites: int, agreement: Any, edges: int) -> Array:
        """T on the last axis, from how many sites are in the second state and how many edges agree."""

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to a lattice. Pass repeated grids as a stack.")
        observed, missing = inputs.unmasked(observed)
        argument = inputs.maskable(observed)
        values = inputs.as_array(observed, argument)
        self._check_shape(values.shape)
        if self._mask is not None:
            values = inputs.filled(values, np.broadcast_to(self._mask, values.shape))
        data = self.with_states(inputs.finite(values, argument), observed)
        notes = order_notes(observed=row_labels(observed), mask=self._mask_rows)
        return replace(data, missing=missing, notes=notes)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) not in (self.ndim, self.ndim + 1):
            raise ValueError(
                f"observed must be a {self.ndim}-D grid or a stack of them, but has shape {shape}."
            )
        grid = shape[-self.ndim :]
        if self.boundary == "periodic" and min(grid) < 3:
            raise ValueError(f"A periodic grid needs at least 3 sites along each axis, but has shape {grid}.")
        if self._mask is not None and self._mask.shape != grid:
            raise ValueError(f"mask has shape {self._mask.shape}, but the grid has shape {grid}.")

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        shape = shape_of(size, (self.ndim, self.ndim + 1), "the shape of a grid or of a stack of grids")
        self._check_shape(shape)
        states = self.simulated_states()
        # Cluster moves melt an ordered start quickly, whereas order grows slowly out of a random one.
        return Data(np.full(shape, rng.choice(states), dtype=states.dtype), states=states)

    def _stacked(self, array: Any) -> Any:
        return array if array is None or array.ndim > self.ndim else array[None]

    def _tiling(self, data: Data) -> Tiling:
        coding = Coding(data.states, self._steps, data.missing is not None)
        if coding.size >= 2**63:
            raise ValueError(
                f"{len(data.states)} states with {self.neighbours} neighbours make too many patterns to "
                "number. Use fewer classes or fewer neighbours."
            )
        periodic = self.boundary == "periodic"
        return Tiling(self._stacked(data.values), self._mask, self._stacked(data.missing), coding, periodic)

    def patterns(self, data: Data, pool: bool = True) -> Patterns:
        tiling = self._tiling(data)
        size = len(data.states)
        codes, digits, counts = tiling.table()
        require_memory(float(len(codes)) * size * (8 + self.neighbours / 8), f"A lattice with {size} states")
        tallies = (digits[:, 1:, None] == np.arange(size)).sum(axis=1)
        # A conditional depends on the neighbours only through the differences between the tallies.
        contexts = row_keys(tallies - tallies.min(axis=1, keepdims=True) if pool else digits[:, 1:])
        statistics = self.site_statistics(tallies.astype(float))
        columns = np.arange(statistics.shape[-1])
        sites = FiniteSites(columns, digits[:, 0], contexts, np.arange(float(size)), statistics)
        notes = () if np.ptp(digits[:, 0]) else ("The grid has one colour: every site is in the same state.",)
        dependence = MarkovField(partial(tiling.neighbour_products, codes))
        return Patterns([sites], counts, len(columns), dependence, notes)

    def total_statistics(self, data: Data) -> Array:
        if data.missing is not None:
            raise ValueError("The statistics of a lattice need every site observed.")
        states = self._numbered(data.expanded())
        graph = self._graph(data)
        present = self._present(data)
        seconds = np.count_nonzero(states[present] == 1)
        return self.field_statistics(
            seconds, present.sum(), graph.agreement(states), len(graph.edges.weights)
        )

    def tracer(self, data: Data) -> Tracer:
        start = self._numbered(data.expanded())
        graph = self._graph(data)
        present = self._present(data)
        # Only a field that has a mirror image counts the sites in one state.
        design = np.empty((start.size, 0)) if self.mirror is None else present[:, None].astype(float)

        def run(held: Array, states: Array, eta: Array, rng: np.random.Generator, sweeps: int) -> Simulated:
            states = states.copy()
            coupling, pull = self.potts_form(eta)
            pulls = np.full(states.size, pull)
            agreements, sums = graph.trace(
                rng, states, len(data.states), coupling, pulls, sweeps, design, held
            )
            edges = len(graph.edges.weights)
            return Simulated(
                states, self.field_statistics(sums.sum(axis=1), present.sum(), agreements, edges)
            )

        free = Tracer(partial(run, np.empty(0, np.int64)), start, start.size, mirror=self.mirror)
        if data.missing is None:
            return free
        return replace(free, clamped=Tracer(partial(run, np.flatnonzero(~data.missing)), start, start.size))

    def image(self, data: Data) -> "np.ma.MaskedArray":
        hidden = np.broadcast_to(False if self._mask is None else self._mask, data.values.shape)
        hidden = hidden if data.missing is None else hidden | data.missing
        grids = np.ma.array(encode(data.values, data.states), mask=hidden)
        return grids.reshape(-1, *data.values.shape[-2:])[0]

    def _graph(self, data: Data) -> SiteGraph:
        """The lattice's edges, with none at a masked site."""
        shape = self._stacked(data.values).shape
        if shape not in self._graphs:
            require_memory(np.prod(shape) * 8.0 * self.neighbours, f"Simulating a lattice of shape {shape}")
            sites = np.arange(np.prod(shape)).reshape(shape)
            sites = sites if self._mask is None else np.where(self._mask, -1, sites)
            widths = [(0, 0)] + [(1, 1)] * self.ndim
            periodic = self.boundary == "periodic"
            padded = np.pad(sites, widths, "wrap") if periodic else np.pad(sites, widths, constant_values=-1)
            windows = np.lib.stride_tricks.sliding_window_view(padded, shape)[0]
            ends = np.stack([windows[*(step + 1)].ravel() for step in self._steps], axis=1)
            starts = np.broadcast_to(sites.reshape(-1, 1), ends.shape)
            real = (starts >= 0) & (ends >= 0)
            entries = np.ones(real.sum()), (starts[real], ends[real])
            self._graphs = {shape: SiteGraph(scipy.sparse.csr_array(entries, shape=(sites.size, sites.size)))}
        return self._graphs[shape]

    def _numbered(self, data: Data) -> Array:
        return encode(data.values, data.states).astype(np.int32, order="C").ravel()

    def _present(self, data: Data) -> Array:
        """Whether each site of the flattened stack exists."""
        return ~np.broadcast_to(False if self._mask is None else self._mask, data.values.shape).ravel()

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        states = self._numbered(data)
        coupling, pull = self.potts_form(eta)
        self._graph(data).advance(rng, states, len(data.states), coupling, np.full(states.size, pull), sweeps)
        return data.states[states].reshape(data.values.shape)

    def summaries(self, data: Data) -> dict[str, float]:
        _, digits, counts = self._tiling(data).table()
        own = digits[:, :1]
        around = digits[:, 1:]
        shares = counts / counts.sum()
        alike = (around == own).sum(axis=1)
        present = (around < len(data.states)).sum(axis=1)
        return {
            "share of neighbours that agree": shares @ alike / max(shares @ present, 1e-300),
            "share of sites like every neighbour": shares @ (alike == present),
            "share of sites unlike every neighbour": shares @ (alike == 0),
            "share of the commonest state": np.bincount(own[:, 0], shares).max(),
        }


def _read_mask(mask: Any, ndim: int) -> Array:
    array = np.array(inputs.as_array(mask, "mask"))
    if array.dtype != bool or array.ndim != ndim:
        raise ValueError(f"mask must be a {ndim}-D grid of booleans, True where there is no site.")
    if array.all():
        raise ValueError("mask is True everywhere, so it leaves no site. True marks a site as absent.")
    return array
