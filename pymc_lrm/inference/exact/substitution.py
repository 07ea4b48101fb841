"""Sample a model with some of its terms replaced by their likelihoods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, NoExactPosteriorError, listing, warn
from pymc_lrm._densities import Quadratic
from pymc_lrm.distributions.numpy_density import numpy_density
from pymc_lrm.inference.exact.likelihoods import (
    SUMMED_REPORT,
    ExactLikelihood,
    exact_likelihood,
    still_valid,
    until_simulated,
)
from pymc_lrm.inference.exact.recall import remember
from pymc_lrm.inference.jobs import Job, Sampled
from pymc_lrm.inference.terms.prior_reading import PriorReading
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term, TermLoss


class Outcome(NamedTuple):
    sampled: Sampled
    diagnostics: dict[Term, dict[str, Any]]
    reason: str | None  # for replacing terms, if any were
    fallback: str = ""  # why terms that needed replacing were left as they stand
    losses: Mapping[Term, TermLoss] = {}  # the likelihoods that took their place


def sample_exactly(
    job: Job, terms: Sequence[Term], reason: str, rng: np.random.Generator, shown: bool
) -> Outcome:
    """Raises one of `REFUSALS`, saying why, if there is no exact posterior to draw from."""
    reader = job.analysis.reader
    plain = [term for term in terms if not term.record.loss.knows_its_likelihood]
    exact = {term: _likelihood(job.analysis, term, rng, shown) for term in plain}
    for term in terms:
        _require_proper(
            job.analysis, term, exact[term].separated if term in exact else term.record.loss.separated
        )

    def sample(found: Mapping[Term, ExactLikelihood]) -> tuple[Outcome, dict[Term, Any]]:
        losses = {term: _loss(term, found.get(term)) for term in terms}
        sampled = job.run(rng, losses)
        etas = {term: sampled.of_term(term, reader).etas for term, own in found.items() if own.simulated}
        for term, draws in etas.items():
            remember(term, draws, losses[term])
        return Outcome(sampled, {}, reason, losses=losses), etas

    outcome, reports = until_simulated(exact, sample)
    sampled = outcome.sampled
    diagnostics = {}
    for term in terms:
        own = term.record.loss.diagnostics
        likelihood = reports.get(term, SUMMED_REPORT)
        chains = sampled.reports.get(term.name, {"warnings": []})
        doubts = likelihood["warnings"] + chains["warnings"]
        doubts += sampled.findings(term, reader, is_exact=True)
        for doubt in doubts:
            warn(doubt)
        diagnostics[term] = own | likelihood | chains | {"warnings": still_valid(own["warnings"]) + doubts}
    return outcome._replace(diagnostics=diagnostics)


def _likelihood(analysis: Analysis, term: Term, rng: np.random.Generator, shown: bool) -> ExactLikelihood:
    record = term.record
    prior = PriorReading(analysis.reader, term.eta).summary()
    return exact_likelihood(record.family, record.data, prior, rng, shown)


def _require_proper(analysis: Analysis, term: Term, separated: Array) -> None:
    for block in analysis.blocks if len(separated) else ():
        if len(block.terms) == 1 and term in block.terms and len(loose := block.without_prior(separated)):
            names = listing(np.array(term.record.layout.names)[loose])
            raise NoExactPosteriorError(
                f"The exact posterior is improper: the likelihood of {term.name} never falls as {names} "
                "run to infinity, and the prior is flat. Use a proper prior."
            )


def _loss(term: Term, found: ExactLikelihood | None) -> TermLoss:
    loss = term.record.loss
    if found is None:
        return OwnLikelihood(loss, loss.diagnostics)
    return ExactLoss(found.likelihood, found.guide, loss.diagnostics, found.simulated is not None)


@dataclass(frozen=True)
class ExactLoss(TermLoss):
    """The likelihood of an exponential family in η alone, in the place of its term's loss."""

    likelihood: LogLikelihood
    guide: Quadratic
    diagnostics: dict[str, Any]
    is_simulated: bool = False  # and so without its constant

    is_exact = True

    def density(self, eta: Variable, *conditioning: Variable) -> Variable:
        return numpy_density(self.likelihood.value_and_gradient, eta)

    def quadratic(self, conditioning: Sequence[Array]) -> Quadratic:
        return self.guide

    def target(self, conditioning: Sequence[Array]) -> LogLikelihood:
        return self.likelihood


@dataclass(frozen=True)
class OwnLikelihood(TermLoss):
    """The likelihood of a term whose loss carries its own, in the place of that loss."""

    loss: TermLoss
    diagnostics: dict[str, Any]

    is_exact = True

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_quadratic

    @property
    def is_sparse(self) -> bool:
        return self.loss.is_sparse

    def density(self, eta: Variable, *conditioning: Variable) -> Variable:
        return self.loss.log_likelihood(eta, *conditioning)

    def quadratic(self, conditioning: Sequence[Array]) -> Quadratic:
        return self.loss.quadratic(conditioning)

    def target(self, conditioning: Sequence[Array]) -> LogLikelihood:
        return self.loss.summed_likelihood(conditioning)
