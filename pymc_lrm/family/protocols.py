"""What only some families can do. A family lists each as a base class, so that mypy checks it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.data.fingerprints import Fingerprint
from pymc_lrm.data.observations import Data
from pymc_lrm.family.patterns import Patterns
from pymc_lrm.laws.base import Law
from pymc_lrm.laws.cmp import CMPLaw
from pymc_lrm.laws.rows import CountRows
from pymc_lrm.likelihood.absolute import Anchor
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.simulator import Simulated, StatisticsChain


class SummedLikelihood(Protocol):
    """The exact log-likelihood of one data set, as a function of η."""

    @property
    def whole(self) -> LogLikelihood: ...

    def pointwise(self, eta: Array) -> Array:
        """The log-likelihood of each row, in the data's order."""


@runtime_checkable
class Summable(Protocol):
    """A family of observations whose normaliser can be summed, if they are small enough."""

    @abstractmethod
    def summed_likelihood(self, data: Data) -> SummedLikelihood | None:
        """None where the sum is too long."""


class Simulator(Protocol):
    """A Markov chain over data sets that reports T. A state is never changed, so it can be returned to."""

    @property
    def start(self) -> Any:
        """The state that holds the observed data."""

    def advance(self, state: Any, eta: Array, rng: np.random.Generator, sweeps: int) -> Simulated: ...


@runtime_checkable
class Simulable(Protocol):
    """A base class, beside `Family`, for a family that can draw data sets.

    Attributes
    ----------
    sweeps : int
        How many sweeps of its Markov chain forget a starting point; 0 if it needs no chain.
    """

    sweeps: int = 0

    @abstractmethod
    def total_statistics(self, data: Data) -> Array: ...

    @abstractmethod
    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        """Any data of the size given to `Family.simulate`, as a starting point."""

    @abstractmethod
    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        """New values like ``data.values``, drawn from the model. A Markov chain starts at the data."""

    def predictive(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        """A posterior predictive draw. The default is a replicate."""
        return self.replicate(data, eta, rng, sweeps)

    def simulator(self, data: Data) -> Simulator:
        """A resumable simulator of T. The default replicates whole data sets."""
        return _Replicator(self, data.expanded())

    def tracer(self, data: Data) -> StatisticsChain:
        """A chain that reports T after every sweep. The default asks `simulator` for one sweep at a time."""
        simulator = self.simulator(data)
        return StatisticsChain(partial(_sweep_by_sweep, simulator), simulator.start, data.values.size)


def _sweep_by_sweep(
    simulator: Simulator, state: Any, eta: Array, rng: np.random.Generator, sweeps: int
) -> Simulated:
    rows = []
    for _ in range(sweeps):
        state, statistics = simulator.advance(state, eta, rng, 1)
        rows.append(statistics)
    return Simulated(state, np.array(rows))


@dataclass(frozen=True)
class _Replicator:
    family: Simulable
    data: Data

    @property
    def start(self) -> Array:
        return self.data.values

    def advance(self, state: Array, eta: Array, rng: np.random.Generator, sweeps: int) -> Simulated:
        values = self.family.replicate(replace(self.data, values=state), eta, rng, sweeps)
        return Simulated(values, self.family.total_statistics(replace(self.data, values=values)))


@runtime_checkable
class Imputable(Protocol):
    """A family of independent rows, some of whose entries may be missing."""

    @abstractmethod
    def imputed(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        """The values, after Gibbs sweeps over those that are missing."""

    @abstractmethod
    def each_row(self, data: Data) -> Patterns:
        """A pattern for each row as it stands, in order."""


@runtime_checkable
class HasEdges(Protocol):
    """A family with a parameter for each pair of its columns."""

    @abstractmethod
    def attractions(self, data: Data, etas: Array) -> Array:
        """The pairs' entries of the last axis, signed so that positive means positive dependence."""


class CanBeDegenerate(ABC):
    """A family that may put its probability on data which its simulator never reaches from the observed."""

    @abstractmethod
    def degeneracy_findings(self, data: Data, etas: Array) -> list[str]:
        """A warning if it does so at these posterior draws."""


class HasIndependenceModel(ABC):
    """A family whose `Patterns` do not show where its sites are independent, or leave some sites out."""

    @abstractmethod
    def independence_model(self, data: Data, eta: Array, rng: np.random.Generator) -> Anchor:
        """Parameters under which the sites are independent, and from which η is soon reached."""


class HasFingerprint(ABC):
    """A family whose modelled values are not just all those of its data, or whose order has a meaning."""

    @abstractmethod
    def fingerprint(self, data: Data) -> Fingerprint: ...


class Forecaster(Protocol):
    @property
    def size(self) -> int:
        """How many values a path has."""

    @property
    def sweeps(self) -> int:
        """The work for each value, in updates of a lattice's site."""

    def path(self, data: Data, eta: Array, rng: np.random.Generator) -> Array: ...

    def labelled(self, paths: Array, name: str, rng: np.random.Generator) -> tuple[Array, dict[str, Any]]:
        """The paths of a term, by chain and draw, as they are reported; and the coordinates of one."""


class HasFuture(ABC):
    """A family of data in time, which can be continued."""

    @abstractmethod
    def forecaster(self, data: Data, steps: int, X: Any, eta: Array, rng: np.random.Generator) -> Forecaster:
        """η is typical of the posterior."""


class HasMargins(ABC):
    """A family of independent rows whose η starts with each column's own parameters."""

    @abstractmethod
    def margin_statistics(self, data: Data) -> Array:
        """Each row's statistics for those."""


class HiddenField(NamedTuple):
    """A field of one shape. Its labels are flat, of type int32, and count from 0."""

    blank: Data
    data_chain: StatisticsChain
    degree: float  # the weight of a site's neighbours, on average
    statistics: Callable[[Array], Array]  # T, of labels
    # Gibbs sweeps in place, from a generator, labels, η, the sites' likelihoods and the number of sweeps.
    # Those are each site's log-likelihood under each class, less its greatest, and the exponential of that.
    sweep: Callable[[np.random.Generator, Array, Array, tuple[Array, Array], int], None]


@runtime_checkable
class Hideable(Simulable, Protocol):
    """A field that can be a `LatentField`. The last entry of its η is its coupling."""

    @abstractmethod
    def hidden(self, shape: Any, sites: Sequence[Any] | None = None) -> HiddenField:
        """``sites`` are the labels of the last axis, where the model has some."""


class Modelled(NamedTuple):
    rows: CountRows
    counts: Array
    places: Array  # of each in the user's data


@runtime_checkable
class HasCountRows(Protocol):
    """Counts that each have a known distribution, given their covariates or their past."""

    @property
    def count_law(self) -> type[Law]:
        return CMPLaw

    @abstractmethod
    def modelled(self, data: Data) -> Modelled:
        """The counts that the likelihood covers, with their predictors."""
