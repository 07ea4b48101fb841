"""The integral of the prior times the likelihoods, as a product over independent parts of the model.

A block that depends on no other variable is bridged from its closed form. All else is one more part, which is
bridged from a Gaussian in the coordinates that PyMC samples.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm._densities import Estimated, Quadratic
from pymc_lrm._threads import threads_for
from pymc_lrm.distributions.numpy_density import direct_mode
from pymc_lrm.gaussian.normalisers import log_normaliser
from pymc_lrm.inference.evidence.lkj import lkj_correction
from pymc_lrm.inference.evidence.refusals import require_normalised
from pymc_lrm.inference.results.draws import FlatDraws
from pymc_lrm.mcmc.bridge import Bridged, bridge
from pymc_lrm.mcmc.fitted_proposal import FittedProposal
from pymc_lrm.mcmc.marginal_likelihood import integrate_target
from pymc_lrm.rewriter.block import Block
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term, TermLoss


@dataclass(frozen=True)
class Parts:
    analysis: Analysis
    blocks: Sequence[Block]
    variables: Sequence[Variable]  # that are in none of those
    correction: float  # to PyMC's log-density of them

    @classmethod
    def of(cls, analysis: Analysis) -> "Parts":
        """Raises `ValueError` if some constant is unknown."""
        reader = analysis.reader
        blocks = [block for block in analysis.blocks if not reader.all_sources(block.conditioning)]
        variables = reader.ordered(reader.free.difference(*(block.structure.variables for block in blocks)))
        for variable in (*variables, *reader.observed):
            require_normalised(variable, reader)
        return cls(analysis, blocks, variables, sum(lkj_correction(x, reader) for x in variables))

    def integrals(
        self, losses: Mapping[Term, TermLoss], draws: FlatDraws, rng: np.random.Generator
    ) -> Iterator[Bridged]:
        for block in self.blocks:
            yield self._of_block(block.with_losses(losses), draws, rng)
        inside = {term for block in self.blocks for term in block.terms}
        others = [loss.density(*term.parameters) for term, loss in losses.items() if term not in inside]
        if others or self.variables or self.analysis.reader.observed:
            yield self._of_the_rest(others, draws, rng)

    def _of_block(self, block: Block, draws: FlatDraws, rng: np.random.Generator) -> Bridged:
        conditioning = list(map(self.analysis.reader.constant, block.conditioning))
        structure = block.structure
        blank = structure.blank_atoms(conditioning)
        with threads_for(len(block.prior.lower)):
            halves = [structure.states(rng, half, blank) for half in _halves(draws, structure.variables)]
            found = integrate_target(block.target(conditioning), halves[0], halves[1], draws.chains, rng)
            constant = log_normaliser(
                block.hierarchy(conditioning), Quadratic(block.prior.precision, block.prior.shift)
            )
        return found._replace(integral=Estimated.total([found.integral, Estimated(-constant)]))

    def _of_the_rest(self, terms: Sequence[Variable], draws: FlatDraws, rng: np.random.Generator) -> Bridged:
        density = _Density(self.analysis, self.variables, terms, draws)
        if not self.variables:
            return Bridged(Estimated(float(density.at(np.empty((1, 0)))[0])), True)
        fitted, held_out = (density.points(half, rng) for half in _halves(draws, self.variables))
        proposal = FittedProposal.of(fitted, density.binaries)

        def weights(points: Array) -> Array:
            return density.at(points) + self.correction - proposal.log_density(points)

        return bridge(weights(held_out).reshape(draws.chains, -1), lambda n: weights(proposal.draw(rng, n)))


def _halves(draws: FlatDraws, variables: Sequence[Variable]) -> Iterator[dict[Variable, Array]]:
    """Of every chain. A proposal that had seen the draws which judge it would bias the estimate."""
    places = np.arange(draws.size).reshape(draws.chains, -1)
    for half in np.array_split(places, 2, axis=1):
        yield {variable: draws.values[variable][half.ravel()] for variable in variables}


class _Density:
    """PyMC's log-density of some variables and all observed ones, plus some terms, as a function of a vector.

    The vector has the Bernoulli variables first. Any other whole number is spread over its unit interval.
    """

    def __init__(
        self, analysis: Analysis, variables: Sequence[Variable], terms: Sequence[Variable], draws: FlatDraws
    ) -> None:
        self._reader = reader = analysis.reader
        model = reader.model
        self._variables = sorted(variables, key=lambda variable: not _is_binary(variable))
        self._values = [model.rvs_to_values[variable] for variable in self._variables]
        first = {variable: draws.values[variable][:1] for variable in variables}
        self._shapes = [x.shape[1:] for x in self._transformed(first)]
        widths = [math.prod(shape) for shape in self._shapes]
        self._ends = np.cumsum(widths, dtype=int)
        self.binaries = sum(
            n for n, variable in zip(widths, self._variables, strict=True) if _is_binary(variable)
        )

        factors = [*variables, *model.observed_RVs]
        total = pt.sum([model.logp(factors) if factors else 0.0, *model.replace_rvs_by_values(terms)])
        self._function = pm.pytensorf.compile(
            self._values, total, mode=direct_mode(), on_unused_input="ignore", random_seed=0
        )
        self._function.trust_input = True

    def _transformed(self, values: Mapping[Variable, Array]) -> list[Array]:
        if not values:
            return []
        outputs = []
        for variable in self._variables:
            transform = self._reader.model.rvs_to_transforms[variable]
            outputs.append(
                variable if transform is None else transform.forward(variable, *variable.owner.inputs)
            )
        return self._reader.over_draws(outputs, values, len(values[self._variables[0]]))

    def points(self, values: Mapping[Variable, Array], rng: np.random.Generator) -> Array:
        columns = []
        for variable, own in zip(self._variables, self._transformed(values), strict=True):
            flat = own.reshape(len(own), -1).astype(float)
            is_spread = own.dtype.kind != "f" and not _is_binary(variable)
            columns.append(flat + rng.uniform(-0.5, 0.5, flat.shape) if is_spread else flat)
        return np.hstack(columns)

    def at(self, points: Array) -> Array:
        inputs = []
        for value, shape, own in zip(
            self._values, self._shapes, np.split(points, self._ends, axis=1), strict=False
        ):
            own = own if value.dtype.startswith("float") else own.round()
            inputs.append(own.astype(value.dtype, order="C").reshape(len(points), *shape))
        with np.errstate(all="ignore"):
            logs = np.array([self._at_one([own[k, ...] for own in inputs]) for k in range(len(points))])
        return np.where(np.isnan(logs), -np.inf, logs)

    def _at_one(self, inputs: list[Array]) -> float:
        try:
            return float(self._function(*inputs))
        except IndexError:  # a whole number that was proposed outside its support
            return -math.inf


def _is_binary(variable: Variable) -> bool:
    return type(variable.owner.op) is pm.Bernoulli.rv_type
