"""A set of variables whose joint conditional the rewriter can draw from."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.loss.quadratic import Quadratic
from pymc_lrm.posterior.gaussian import Gaussian
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.rewriter.structure import Structure
from pymc_lrm.rewriter.terms import Term
from pymc_lrm.symbolic.reader import ModelReader


class Block:
    """The conditional distribution of a `Structure`'s variables under its terms."""

    def __init__(
        self,
        reader: ModelReader,
        terms: Sequence[Term],
        given: Collection[Variable],
        tilts: Sequence[Variable],
    ) -> None:
        self.terms = terms
        self.structure = Structure(reader, [term.eta for term in terms], given, tilts)
        self.prior = self.structure.prior
        self.term_givens = [tensor for term in terms for tensor in term.givens.values()]

    @property
    def givens(self) -> list[Variable]:
        """The tensors on which it is conditioned: those in η and the priors, then those of the terms."""
        return self.structure.givens + self.term_givens

    @property
    def route(self) -> str:
        if self.givens or self.structure.is_hierarchical or not self.prior.is_fixed:
            return "gibbs"
        return "analytic" if np.isinf([self.prior.lower, self.prior.upper]).all() else "truncated"

    def quadratic(self, givens: Sequence[Array] = ()) -> Quadratic:
        """The log-density in θ of the terms and the fixed priors, at values of `givens`."""
        atoms = self.structure.blank_atoms(givens)
        remaining = iter(givens[len(givens) - len(self.term_givens) :])
        total = Quadratic(self.prior.precision, self.prior.shift)
        for term, design in zip(self.terms, self.structure.designs, strict=True):
            loss = term.record.loss.quadratic([next(remaining) for _ in term.givens])
            total = total.plus(loss.pull_back(*design.at(atoms, self.prior.coefficients)))
        return total._replace(precision=self.prior.regularised(total.precision))

    @cached_property
    def posterior(self) -> Gaussian:
        """The posterior on θ of an analytic or truncated block."""
        precision, shift, _ = self.quadratic()
        self.structure.require_proper(precision)
        return Gaussian.from_natural(precision, shift, self.prior.lower, self.prior.upper)

    def draw(self, rng: np.random.Generator, size: int) -> dict[Variable, Array]:
        theta = self.posterior.draw(rng, size)
        states = State(theta, np.empty((size, 0)), np.ones(theta.shape, bool))
        return self.structure.values(rng, states, self.structure.blank_atoms())
