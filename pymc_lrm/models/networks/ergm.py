"""The family of exponential random graph models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_lrm._common import Array, Seed, generator, listing, require_memory, whole_number
from pymc_lrm.data.alignment import are_names
from pymc_lrm.data.fingerprints import Fingerprint
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data
from pymc_lrm.family.base import Family, shape_of
from pymc_lrm.family.dependence import Dependence, IndependentSites, SimulatedDependence
from pymc_lrm.family.patterns import AnyPatterns, likelihood_of
from pymc_lrm.family.protocols import (
    CanBeDegenerate,
    Forecaster,
    HasFingerprint,
    HasFuture,
    HasIndependenceModel,
    Simulable,
    Summable,
    SummedLikelihood,
)
from pymc_lrm.likelihood.absolute import Anchor
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.simulator import StatisticsChain
from pymc_lrm.models.networks import dyads, simulation
from pymc_lrm.models.networks.constraints import needs_a_network, parse_constraints
from pymc_lrm.models.networks.degeneracy import dense_phase_findings
from pymc_lrm.models.networks.evidence import fingerprint_of, independent_ties
from pymc_lrm.models.networks.forecasts import WaveForecaster
from pymc_lrm.models.networks.formula import parse_formula, require_offered
from pymc_lrm.models.networks.graphs import as_graphs
from pymc_lrm.models.networks.matrices import MOST_AS_MATRIX
from pymc_lrm.models.networks.node_tables import node_table
from pymc_lrm.models.networks.offsets import read_offset_coef
from pymc_lrm.models.networks.reading import each_network, is_graph
from pymc_lrm.models.networks.space import Space
from pymc_lrm.models.networks.specification import Specification
from pymc_lrm.models.networks.summaries import distributions
from pymc_lrm.models.networks.two_modes import MODE


class ERGM(Family, CanBeDegenerate, HasFingerprint, HasFuture, HasIndependenceModel, Simulable, Summable):
    """Networks with p(y) ∝ exp(coef·T(y)), where a formula lists the statistics T and every tie is 0 or 1.

    ``observed`` is a networkx graph, a dense or sparse matrix, an edge list, or a list of those: several
    networks that share ``coef``, or waves in time if the formula looks back. In a matrix, NaN or a mask
    marks a tie that was not observed. A term with ``fixed=FALSE`` has an entry in the further parameter
    ``decay``. The default loss is `Likelihood`, which is simulated unless the dyads are independent.

    Parameters
    ----------
    formula : str
        Terms with the names and definitions of R's ergm: ``"edges + nodematch('group') + gwesp(0.5)"``.
        For waves, inside tergm's operators: ``"Form(~edges + mutual) + Persist(~edges)"``.
    nodes : DataFrame or list of them, optional
        The nodes' attributes, beside any that a graph has. Its rows are matched by its index or by a column
        such as ``id``, and with a plain matrix by position. An edge list needs it for isolates. A list has
        one for each network, or for each mode of one.
    directed : bool, optional
        By default a graph says, a matrix is directed unless it is symmetric where it was observed, and an
        edge list is if just some of its ties are returned.
    bipartite : bool or str, optional
        With True, a matrix has the first mode in its rows, and an edge list in its first column. Text names
        the attribute that gives each node's mode. By default the attribute ``bipartite`` does, and a table of
        0s and 1s that is not square has two modes. False forces one.
    constraints : str, optional
        ``edges``, ``degrees``, ``odegrees``, ``idegrees``, ``b1degrees`` or ``b2degrees``, which are held as
        observed; ``bd(maxout=4)``; ``blockdiag('school')``. Join several by ``+``.
    offset_coef : list of float, optional
        The coefficients of the statistics in ``offset()``, which ``coef`` leaves out. A coefficient of −∞
        forbids what one counts.
    edge_covariates : dict, optional
        From each name in an ``edgecov`` to a matrix or a graph. A graph's own attributes are searched too.
    terms : dict, optional
        From further names in the formula to functions that make a `NetworkTerm`.

    References
    ----------
    Morris, Handcock and Hunter (2008). Specification of exponential-family random graph models: terms and
    computational aspects. Journal of Statistical Software 24(4).

    Krivitsky and Handcock (2014). A separable model for dynamic networks. Journal of the Royal Statistical
    Society B 76, 29–46.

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
        bipartite: bool | str | None = None,
        constraints: str | None = None,
        offset_coef: Any = None,
        edge_covariates: Mapping[str, Any] | None = None,
        terms: Mapping[str, Any] | None = None,
        **not_offered: Any,
    ) -> None:
        for name in not_offered:
            require_offered(name)
            raise TypeError(f"ERGM got an unexpected keyword argument {name!r}.")
        if not isinstance(directed, bool | None):
            raise TypeError(f"directed must be True, False or None, not {directed!r}.")
        if not isinstance(bipartite, bool | str | None):
            raise TypeError(f"bipartite must be True, False, None or an attribute's name, not {bipartite!r}.")
        self._specification = Specification(
            parse_formula(formula, terms or {}),
            parse_constraints(constraints),
            read_offset_coef(offset_coef),
            [node_table(each) for each in (nodes if isinstance(nodes, list | tuple) else [nodes])],
            directed,
            bipartite,
            dict(edge_covariates or {}),
        )
        self._text = repr(" ".join(formula.split())) + (
            f", constraints={constraints!r}" if constraints else ""
        )

    def __repr__(self) -> str:
        return f"ERGM({self._text})"

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to a network. Pass repeated networks as a list.")
        networks = self._specification.networks(observed)
        return _data(self._specification.space(networks, each_network(observed) is not None))

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        own = self._specification
        if is_graph(size) or each_network(size) is not None or len(np.shape(size)) == 2:
            if own.lag:
                waves = own.networks(size)
                return _data(own.next_wave(waves, own.space(waves, True) if len(waves) > own.lag else None))
            return self.read(size, None)
        if own.lag or any(map(needs_a_network, own.constraints)):
            raise ValueError(
                "This model starts from a network, so simulate needs one in the place of a size."
            )
        return self.read(_without_ties(own, size), None)

    def simulate(
        self,
        size: Any = None,
        *,
        random_seed: Seed = None,
        sweeps: int | None = None,
        as_graph: bool = False,
        **parameters: Any,
    ) -> Any:
        """Draw a network as a matrix, which is sparse above 2,000 nodes.

        Parameters
        ----------
        size : int, tuple of int or network, optional
            A network in any form, which gives the nodes, the start of the chain, and what constraints hold.
            With a formula for waves, the draw is the wave after it. Otherwise the number of nodes, which
            ``nodes`` may give, or the shape of a matrix or of a stack. A directed model then needs
            ``directed=True``.
        sweeps : int, optional
            The length of the chain. By default it runs until its statistics have settled.
        as_graph : bool
            Whether to return a networkx graph, or a list of them, with the nodes' names and attributes.
        random_seed, **parameters
            As for `Family.simulate`.
        """
        rng = generator(random_seed)
        data = self.blank(size, rng)
        space = data.states
        eta = self.layout(data).stack(parameters, self)
        if sweeps is None:
            settled = simulation.settle(space, space.observed, eta, rng)
            data = replace(data, values=space.matrices.values_of(settled.ties))
        length = self.sweeps if sweeps is None else whole_number(sweeps, "sweeps", 1)
        values = self.replicate(data, eta, rng, length)
        if as_graph:
            graphs = as_graphs(space, space.matrices.ties_of(values))
            return graphs if len(graphs) > 1 or len(space.matrices.shape) == 3 else graphs[0]
        return values if space.matrices.are_dense else space.matrices.sparse(values)

    def layout(self, data: Data) -> Layout:
        decays = data.states.decays
        if decays is None:
            return Layout({"coef": data.states.labels})
        return Layout({"coef": decays.labels, "decay": decays.decay_labels})

    def total_statistics(self, data: Data) -> Array:
        if data.missing is not None:
            raise ValueError("The statistics of a network need every tie observed.")
        _require_within_cutoffs(data.states)
        return simulation.reported(data.states, _ties(data))

    def patterns(self, data: Data, pool: bool = True) -> AnyPatterns:
        space = data.states
        if space.decays is not None:
            raise ValueError(
                "A decay is estimated only from the whole likelihood. Keep the default ratios, use "
                "exact=True in the place of reference chains, or fix the decay."
            )
        return self._checked(space, dyads.all_patterns(space, _ties(data), _dependence(space)))

    def likelihood_patterns(self, data: Data) -> AnyPatterns:
        space = data.states
        _require_within_cutoffs(space)
        if not _is_summed(space):
            return self._checked(space, dyads.sampled_patterns(space, _ties(data), _dependence(space)))
        by_pair = space.depends_on == "reverse"
        return self._checked(space, dyads.all_patterns(space, _ties(data), IndependentSites(), by_pair))

    def _checked(self, space: Space, patterns: AnyPatterns) -> AnyPatterns:
        """With notes on statistics at an extreme. One that a constraint holds is an error."""
        table = patterns.in_memory
        if table is None:
            return patterns
        if self._specification.constraints:
            is_held = ~np.any(dyads.ranges_of_change(table), axis=0) & simulation.unmoved(space)
            labels = space.coefficients.labels
            if held := [label for label, own in zip(labels, is_held, strict=False) if own]:
                raise ValueError(
                    f"The constraints of {self!r} hold {listing(held)} constant, so the data say nothing of "
                    "such a coefficient. Remove it from the formula."
                )
        return replace(table, notes=dyads.extreme_notes(space, table))

    def summed_likelihood(self, data: Data) -> SummedLikelihood | None:
        return _DyadLikelihood(self, data) if _is_summed(data.states) else None

    def tracer(self, data: Data) -> StatisticsChain:
        return simulation.tracer(data.states, _ties(data))

    def independence_model(self, data: Data, eta: Array, rng: np.random.Generator) -> Anchor:
        return independent_ties(data.states, eta, rng)

    def fingerprint(self, data: Data) -> Fingerprint:
        return fingerprint_of(data.states)

    def forecaster(self, data: Data, steps: int, X: Any, eta: Array, rng: np.random.Generator) -> Forecaster:
        return WaveForecaster.of(self._specification, data.states, steps, X, eta, rng)

    def degeneracy_findings(self, data: Data, etas: Array) -> list[str]:
        return dense_phase_findings(data.states, etas)

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        space = data.states
        return space.matrices.values_of(simulation.replicate(space, _ties(data), eta, rng, sweeps))

    def predictive(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        if not data.states.matrices.are_dense:
            raise ValueError(
                f"Predictive networks are matrices, for up to {MOST_AS_MATRIX:,} nodes. Use "
                "goodness_of_fit, or the family's simulate at posterior draws."
            )
        return self.replicate(data, eta, rng, sweeps)

    def summaries(self, data: Data) -> dict[str, float]:
        space = data.states
        ties = _ties(data)
        named = space.coefficients
        own = zip(named.labels, named.term_of, simulation.reported(space, space.seen(ties)), strict=False)
        return {label: x for label, term, x in own if not term.is_node_effect} | distributions(space, ties)


def _require_within_cutoffs(space: Space) -> None:
    if space.decays is not None:
        space.decays.require_within_cutoffs(space.statistics(space.observed))


def _ties(data: Data) -> Array:
    return data.states.matrices.ties_of(data.values)


def _data(space: Space) -> Data:
    matrices = space.matrices
    first = space.modelled[0]
    kind = "two-mode" if first.first_mode_size else "directed" if first.is_directed else "undirected"
    coding = f"{kind}, with {len(space.nodes):,} nodes and {len(space.observed):,} ties"
    if space.nodes.earlier:
        coding += f" in the {len(space.modelled)} waves that are modelled"
    is_alike = len(space.modelled) == 1 or (
        len(matrices.shape) == 3 and all(own.names == first.names for own in space.modelled)
    )
    return Data(
        matrices.values_of(space.observed),
        states=space,
        missing=matrices.values_of(space.hidden) > 0 if len(space.hidden) else None,
        coding=coding,
        notes=tuple(dict.fromkeys(note for network in space.networks for note in network.notes)),
        site_labels=space.site_labels if matrices.are_dense and is_alike and are_names(first.names) else (),
    )


def _without_ties(own: Specification, size: Any) -> Any:
    """Networks of that size, or of the size of the tables."""
    lengths = [len(table) for table in own.tables if table is not None]
    if (
        size is None
        and own.bipartite is True
        and len(own.tables) == 1
        and MODE in getattr(own.tables[0], "columns", ())
    ):
        return pd.DataFrame({"source": [], "target": []})
    if size is None and len(lengths) == len(own.tables) and own.bipartite is not True:
        empty = [scipy.sparse.csr_array((nodes, nodes)) for nodes in lengths]
        return empty if len(empty) > 1 else empty[0]
    size = tuple(lengths) if size is None and len(lengths) == 2 else size
    if own.bipartite is True:
        shape = shape_of(size, (2, 3), "the shape of an incidence matrix, or of a stack of them")
    else:
        shape = shape_of(
            size, (1, 2, 3), "a network, its number of nodes, or the shape of a stack of matrices"
        )
    matrix = scipy.sparse.csr_array((shape * 2)[-2:])
    return [matrix] * shape[0] if len(shape) == 3 else matrix


def _is_summed(space: Space) -> bool:
    """Half of a pair may be hidden, and then its states would need summing too."""
    return space.depends_on == "nothing" or (space.depends_on == "reverse" and not len(space.hidden))


def _dependence(space: Space) -> Dependence:
    if space.depends_on == "nothing":
        return IndependentSites()
    return SimulatedDependence(partial(simulation.score_variance, space))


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
        return dyads.each_dyad(space, _ties(self.data), space.depends_on == "reverse")

    def pointwise(self, eta: Array) -> Array:
        return self._each.log_probability(eta)
