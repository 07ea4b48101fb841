"""What every family provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from pymc_lrm._common import Array, Seed, generator, require_memory, whole_number
from pymc_lrm.data.alignment import are_names
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.tables import count_table
from pymc_lrm.sites.kinds import Sites
from pymc_lrm.sites.patterns import AnyPatterns, Patterns

# From η to log Z and its gradient, for one observation.
Normaliser: TypeAlias = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Data:
    """Checked observations, in the user's own coding."""

    values: Any  # a NumPy or Dask array
    frequencies: Array | None = None
    columns: tuple[str, ...] = ()
    states: Any = None  # the sorted labels of categorical data
    missing: Any = None  # True at unobserved sites
    repeats: Array | None = None  # the frequencies of a table that has been expanded
    feedback: float = 0.0  # a series' φ, on which its statistics depend

    @property
    def has_names(self) -> bool:
        """Whether the columns came with names."""
        return are_names(self.columns)

    def expanded(self) -> "Data":
        """In memory, and with a frequency table written out row by row."""
        if not isinstance(self.values, np.ndarray):
            raise ValueError("This needs the data in memory, but observed is a Dask array. Fit a part of it.")
        if self.frequencies is None:
            return self
        require_memory(self.frequencies.sum() * self.values[0].size, "Expanding the frequency table")
        repeats = self.frequencies.astype(int)
        return replace(
            self, values=np.repeat(self.values, repeats, axis=0), frequencies=None, repeats=repeats
        )


class Family(ABC):
    """A discrete exponential family: structure, and no parameter values."""

    # The paper's matching set for the family; None compares each value with every other state.
    _offsets: tuple[int, ...] | None = None
    # Gibbs sweeps that forget a starting point, where draws need a Markov chain.
    _sweeps = 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def simulate(
        self, size: Any = None, *, random_seed: Seed = None, sweeps: int | None = None, **parameters: Any
    ) -> Array:
        """Draw a data set.

        Parameters
        ----------
        size : int or tuple of int
            The shape of the data: ``n`` counts, ``(n, d)`` rows, or a grid or stack of grids. Families
            with covariates know theirs.
        random_seed : int or Generator, optional
        sweeps : int, optional
            The length of the Markov chain, for lattices and graphs. Raise it near a phase transition.
        **parameters
            The family's parameters by name, or stacked as ``eta``.
        """
        rng = generator(random_seed)
        data = self._blank(size, rng, parameters)
        eta = self._layout(data).stack(parameters, self)
        return self._replicate(
            data, eta, rng, self._sweeps if sweeps is None else whole_number(sweeps, "sweeps", 1)
        )

    def coords(self, observed: Any) -> dict[str, list[str]]:
        """The labels of each vector parameter, for ``pm.Model(coords=...)``.

        The keys are the parameters' names with ``_dim`` added.
        """
        labels = self._layout(self._read(observed, None)).labels
        return {f"{name}_dim": list(entries) for name, entries in labels.items() if entries is not None}

    @abstractmethod
    def _read(self, observed: Any, frequencies: Any) -> Data:
        """Check the input."""

    @abstractmethod
    def _blank(self, size: Any, rng: np.random.Generator, parameters: dict[str, Any]) -> Data:
        """A starting point for a simulation. Takes from ``parameters`` those that are not part of η."""

    @abstractmethod
    def _layout(self, data: Data) -> Layout: ...

    @abstractmethod
    def _patterns(self, data: Data, pool: bool = True) -> AnyPatterns: ...

    @abstractmethod
    def _replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        """Values like ``data.values``, drawn from the model. Markov chains start at the data."""

    @abstractmethod
    def _summaries(self, data: Data) -> dict[str, float]:
        """Named statistics on which to judge the fit."""

    def _predict(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        """A posterior predictive draw."""
        return self._replicate(data, eta, rng, sweeps)

    def _statistics(self, data: Data) -> Array:
        """The sufficient statistics, which the exchange algorithm needs."""
        raise NotImplementedError

    def _normaliser(self, data: Data) -> Normaliser | None:
        """The exact normaliser of an observation with several sites, where it can be summed."""
        return None

    def _divergent(self, data: Data, etas: Array) -> Array:
        """For each row of ``etas``, whether the model has no normalising constant there."""
        return np.zeros(len(etas), dtype=bool)

    _divergence_advice = "Give the dispersion a positive prior such as HalfNormal, or a lower bound of 0."


class RowFamily(Family):
    """A family whose conditionals can each be read off one row of a matrix."""

    @abstractmethod
    def _rows(self, data: Data) -> Any: ...

    @abstractmethod
    def _blocks(self, rows: Array) -> list[Sites]: ...

    def _table(self, rows: Array, counts: Array, data: Data) -> Patterns:
        return Patterns(self._blocks(rows), counts, self._layout(data).size)

    def _patterns(self, data: Data, pool: bool = True) -> AnyPatterns:
        return self._table(*count_table(self._rows(data), data.frequencies), data)

    def _pointwise(self, data: Data) -> Patterns:
        """One pattern for each observation, in the data's order."""
        rows = np.asarray(self._rows(data), dtype=float)
        return self._table(rows, np.ones(len(rows)), data)


def shape_of(size: Any, dimensions: tuple[int, ...], meaning: str) -> tuple[int, ...]:
    """A simulation's ``size`` as a shape with one of the given numbers of dimensions."""
    shape = () if size is None else tuple(size) if np.iterable(size) else (size,)
    if len(shape) not in dimensions:
        raise ValueError(f"size must be {meaning}, not {size!r}.")
    return tuple(whole_number(length, "size", 1) for length in shape)
