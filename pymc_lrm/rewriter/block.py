"""A set of variables whose joint conditional the rewriter can draw from."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.posterior.gaussian import Gaussian
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.rewriter.design import pull_back
from pymc_lrm.rewriter.structure import Structure
from pymc_lrm.rewriter.terms import Term
from pymc_lrm.symbolic.reader import Graphs


class Block:
    """The conditional distribution of a `Structure`'s variables under its terms."""

    def __init__(
        self, graphs: Graphs, terms: Sequence[Term], given: Collection[Variable], tilts: Sequence[Variable]
    ) -> None:
        self.terms = terms
        self.structure = Structure(graphs, [term.eta for term in terms], given, tilts)
        self.feedbacks = [term.feedback for term in terms if term.feedback is not None]
        self.prior = self.structure.prior

    @property
    def givens(self) -> list[Variable]:
        return self.structure.givens + self.feedbacks

    @property
    def route(self) -> str:
        if self.givens or self.structure.is_hierarchical or not self.prior.is_fixed:
            return "gibbs"
        return "analytic" if np.isinf([self.prior.lower, self.prior.upper]).all() else "truncated"

    def natural(self, givens: Sequence[Array] = ()) -> tuple[Array, Array, float]:
        """The precision, shift and constant in θ of the terms and the fixed priors, at values of `givens`."""
        atoms, feedbacks = (
            self.structure.blank_atoms(givens),
            iter(givens[len(givens) - len(self.feedbacks) :]),
        )
        precision, shift, constant = self.prior.precision.copy(), self.prior.shift.copy(), 0.0
        for term, design in zip(self.terms, self.structure.designs, strict=True):
            own_precision, own_shift, own_constant = term.record.natural(
                0.0 if term.feedback is None else float(next(feedbacks))
            )
            added = pull_back(own_precision, own_shift, *design.at(atoms, self.prior.coefficients))
            precision += added[0]
            shift += added[1]
            constant += own_constant + added[2]
        return self.prior.regularised(precision), shift, constant

    @cached_property
    def posterior(self) -> Gaussian:
        """The posterior on θ of an analytic or truncated block."""
        precision, shift, _ = self.natural()
        self.structure.require_proper(precision)
        return Gaussian.from_natural(precision, shift, self.prior.lower, self.prior.upper)

    def draw(self, rng: np.random.Generator, size: int) -> dict[Variable, Array]:
        theta = self.posterior.draw(rng, size)
        states = State(theta, np.empty((size, 0)), np.ones(theta.shape, bool))
        return self.structure.values(rng, states, self.structure.blank_atoms())
