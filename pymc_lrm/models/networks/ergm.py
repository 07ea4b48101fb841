"""The family of exponential random graph models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array, Seed, require_memory
from pymc_lrm.data.alignment import are_names
from pymc_lrm.data.fingerprints import Fingerprint
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data
from pymc_lrm.family.base import Family, shape_of
from pymc_lrm.family.dependence import Dependence, IndependentSites, SimulatedDependence
from pymc_lrm.family.patterns import AnyPatterns, likelihood_of
from pymc_lrm.family.protocols import (
    CanBeDegenerate,
    HasFingerprint,
    HasIndependenceModel,
    Simulable,
    Summable,
    SummedLikelihood,
)
from pymc_lrm.likelihood.absolute import Anchor
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.simulator import StatisticsChain
from pymc_lrm.models.networks import dyads, simulation
from pymc_lrm.models.networks.degeneracy import dense_phase_findings
from pymc_lrm.models.networks.evidence import fingerprint_of, independent_ties
from pymc_lrm.models.networks.formula import BUILT_IN, parse_formula
from pymc_lrm.models.networks.joining import joined
from pymc_lrm.models.networks.node_tables import node_table
from pymc_lrm.models.networks.reading import Network, each_network, read_network
from pymc_lrm.models.networks.space import MOST_AS_MATRIX, Space
from pymc_lrm.models.networks.summaries import distributions


class ERGM(Family, CanBeDegenerate, HasFingerprint, HasIndependenceModel, Simulable, Summable):
    """Networks with p(y) ∝ exp(coef·T(y)), where a formula lists the statistics T and every tie is 0 or 1.

    ``observed`` is a networkx graph, a dense or sparse adjacency matrix, an edge list, or a list of those for
    several networks that share ``coef``. In a matrix, NaN or a mask marks a tie that was not observed. The
    default loss is `Likelihood`, which is simulated unless the dyads are independent.

    Parameters
    ----------
    formula : str
        Terms with the names and definitions of R's ergm: ``"edges + nodematch('group') + gwesp(0.5)"``.
    nodes : DataFrame or list of them, optional
        The nodes' attributes, beside any that a graph has. Its rows are matched by its index or by a column
        such as ``id``, and with a plain matrix by position. An edge list needs it for isolates.
    directed : bool, optional
        By default a graph says, a matrix is directed unless it is symmetric where it was observed, and an
        edge list is if just some of its ties are returned.
    edge_covariates : dict, optional
        From each name in an ``edgecov`` to a matrix or a graph. A graph's own attributes are searched too.
    terms : dict, optional
        From further names in the formula to functions that make a `NetworkTerm`.

    References
    ----------
    Morris, Handcock and Hunter (2008). Specification of exponential-family random graph models: terms and
    computational aspects. Journal of Statistical Software 24(4).

    Examples
    --------
    >>> family = lrm.ERGM("edges + mutual", directed=True)
    >>> ties = family.simulate(60, coef=[-2.0, 1.5], random_seed=1)
    >>> np.allclose(lrm.fit(family, ties).mean, [-2.0, 1.5], atol=0.5)
    True
    """

    sweeps = 40
    prefers_likelihood = True

    def __init__(
        self,
        formula: str,
        nodes: Any = None,
        directed: bool | None = None,
        *,
        edge_covariates: Mapping[str, Any] | None = None,
        terms: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(directed, bool | None):
            raise TypeError(f"directed must be True, False or None, not {directed!r}.")
        self._calls = parse_formula(formula, {**BUILT_IN, **(terms or {})})
        self._formula = " ".join(formula.split())
        self._tables = [node_table(each) for each in (nodes if isinstance(nodes, list | tuple) else [nodes])]
        self._directed = directed
        self._covariates = dict(edge_covariates or {})

    def __repr__(self) -> str:
        return f"ERGM({self._formula!r})"

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to a network. Pass repeated networks as a list.")
        several = each_network(observed)
        each = [observed] if several is None else several
        if len(self._tables) not in (1, len(each)):
            raise ValueError(f"nodes has {len(self._tables)} tables, but observed has {len(each)} networks.")
        tables = self._tables * (len(each) // len(self._tables))
        networks = [read_network(x, table, self._directed) for x, table in zip(each, tables, strict=True)]
        if any(network.is_directed for network in networks):
            networks = [
                x if x.is_directed else read_network(own, table, True)
                for x, own, table in zip(networks, each, tables, strict=True)
            ]
        return self._data(networks, several is not None)

    def _data(self, networks: list[Network], is_list: bool) -> Data:
        space = joined(networks, self._calls, self._covariates, is_list)
        missing = space.values_of(space.hidden) > 0 if len(space.hidden) else None
        notes = tuple(dict.fromkeys(note for network in networks for note in network.notes))
        kind = "directed" if space.nodes.is_directed else "undirected"
        coding = f"{kind}, with {len(space.nodes):,} nodes and {len(space.observed):,} ties"
        names = networks[0].names
        is_alike = len(networks) == 1 or (space.is_stack and all(x.names == names for x in networks))
        labels = (names, names) if space.is_matrix and is_alike and are_names(names) else ()
        return Data(
            space.values_of(space.observed),
            states=space,
            missing=missing,
            coding=coding,
            notes=notes,
            site_labels=labels,
        )

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        tables = self._tables
        is_list = len(tables) > 1
        if size is None and tables[0] is not None:
            sizes = [len(table) for table in tables if table is not None]
        else:
            shape = shape_of(
                size, (1, 2, 3), "the number of nodes, or the shape of a stack of adjacency matrices"
            )
            is_list = len(shape) == 3
            sizes = [shape[-1]] * (shape[0] if is_list else 1)
        empty = [scipy.sparse.csr_array((nodes, nodes)) for nodes in sizes]
        return self.read(empty if is_list else empty[0], None)

    def simulate(
        self, size: Any = None, *, random_seed: Seed = None, sweeps: int | None = None, **parameters: Any
    ) -> Any:
        """Draw an adjacency matrix, which is sparse above 2,000 nodes, by a chain that starts with no ties.

        Parameters
        ----------
        size : int or tuple of int, optional
            The number of nodes, which ``nodes`` may give, or ``(networks, nodes, nodes)``. A directed model
            needs ``directed=True``.
        random_seed, sweeps, **parameters
            As for `Family.simulate`.
        """
        values = super().simulate(size, random_seed=random_seed, sweeps=sweeps, **parameters)
        space = self.blank(size, np.random.default_rng(0)).states
        if space.is_matrix:
            return values
        matrix = scipy.sparse.csr_array((np.ones(len(values), np.int8), values.T), (len(space.nodes),) * 2)
        return matrix if space.nodes.is_directed else matrix + matrix.T

    def layout(self, data: Data) -> Layout:
        return Layout({"coef": data.states.labels})

    def total_statistics(self, data: Data) -> Array:
        if data.missing is not None:
            raise ValueError("The statistics of a network need every tie observed.")
        return data.states.statistics(data.states.ties_of(data.values))

    def patterns(self, data: Data, pool: bool = True) -> AnyPatterns:
        space = data.states
        return _noted(space, dyads.all_patterns(space, space.ties_of(data.values), _dependence(space)))

    def likelihood_patterns(self, data: Data) -> AnyPatterns:
        space = data.states
        ties = space.ties_of(data.values)
        if not _is_summed(space):
            return _noted(space, dyads.sampled_patterns(space, ties, _dependence(space)))
        by_pair = space.depends_on == "reverse"
        return _noted(space, dyads.all_patterns(space, ties, IndependentSites(), by_pair))

    def summed_likelihood(self, data: Data) -> SummedLikelihood | None:
        return _DyadLikelihood(self, data) if _is_summed(data.states) else None

    def tracer(self, data: Data) -> StatisticsChain:
        return simulation.tracer(data.states, data.states.ties_of(data.values))

    def independence_model(self, data: Data, eta: Array) -> Anchor:
        return independent_ties(data.states)

    def fingerprint(self, data: Data) -> Fingerprint:
        return fingerprint_of(data.states)

    def degeneracy_findings(self, data: Data, etas: Array) -> list[str]:
        return dense_phase_findings(data.states, etas)

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        space = data.states
        return space.values_of(simulation.replicate(space, space.ties_of(data.values), eta, rng, sweeps))

    def predictive(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        if not data.states.is_matrix:
            raise ValueError(
                f"Predictive networks are matrices, for up to {MOST_AS_MATRIX:,} nodes. Use "
                "goodness_of_fit, or the family's simulate at posterior draws."
            )
        return self.replicate(data, eta, rng, sweeps)

    def summaries(self, data: Data) -> dict[str, float]:
        space = data.states
        ties = space.ties_of(data.values)
        own = space.statistics(space.seen(ties))
        named = zip(space.labels, space.term_of, own, strict=True)
        return {label: x for label, term, x in named if not term.is_node_effect} | distributions(space, ties)


def _is_summed(space: Space) -> bool:
    """Half of a pair may be hidden, and then its states would need summing too."""
    return space.depends_on == "nothing" or (space.depends_on == "reverse" and not len(space.hidden))


def _dependence(space: Space) -> Dependence:
    if space.depends_on == "nothing":
        return IndependentSites()
    return SimulatedDependence(partial(simulation.score_variance, space))


def _noted(space: Space, patterns: AnyPatterns) -> AnyPatterns:
    table = patterns.in_memory
    return patterns if table is None else replace(table, notes=dyads.extreme_notes(space, table))


@dataclass(frozen=True)
class _DyadLikelihood:
    family: ERGM
    data: Data

    @cached_property
    def whole(self) -> LogLikelihood:
        return likelihood_of(self.family.likelihood_patterns(self.data))

    @cached_property
    def _each(self) -> Any:
        space = self.data.states
        require_memory(
            space.dyads * (4.0 * len(space.labels) + 8000), f"The likelihood of {space.dyads:,} dyads"
        )
        return dyads.each_dyad(space, space.ties_of(self.data.values), space.depends_on == "reverse")

    def pointwise(self, eta: Array) -> Array:
        return self._each.log_probability(eta)
