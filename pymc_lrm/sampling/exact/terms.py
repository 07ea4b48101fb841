"""Sample a model with some of its terms replaced by their likelihoods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import listing, warn
from pymc_lrm.loss.exact import MOST_SIMULATIONS, ExactLikelihood, exact_likelihood, uncured
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term, TermLoss
from pymc_lrm.sampling.job import Job, Sampled
from pymc_lrm.terms.exact import ExactLoss, OwnLikelihood
from pymc_lrm.terms.prior_reading import PriorReading


class Outcome(NamedTuple):
    sampled: Sampled
    diagnostics: dict[Term, dict[str, Any]]
    reason: str | None  # for replacing terms, if any were


def sample_exactly(
    job: Job, terms: Sequence[Term], reason: str, rng: np.random.Generator, shown: bool
) -> Outcome:
    """Raises `ValueError`, saying why, if there is no exact posterior to draw from."""
    reader = job.analysis.reader
    plain = [term for term in terms if not term.record.loss.knows_its_likelihood]
    exact = {term: _likelihood(job.analysis, term, rng, shown) for term in plain}
    for remaining in reversed(range(MOST_SIMULATIONS)):
        sampled = job.run(rng, {term: _loss(term, exact.get(term)) for term in terms})
        etas: dict[Term, Any] = {term: sampled.etas(term, reader) for term in exact}
        redone = {term: remaining and found.redone_for(etas[term]) for term, found in exact.items()}
        if not any(redone.values()):
            break
        exact = {term: redone[term] or found for term, found in exact.items()}

    diagnostics = {}
    for term in terms:
        own = term.record.loss.diagnostics
        likelihood = (
            exact[term].report(etas[term]) if term in exact else {"likelihood": "summed", "warnings": []}
        )
        chains = sampled.reports.get(term.name, {"warnings": []})
        doubts = likelihood["warnings"] + chains["warnings"]
        for doubt in doubts:
            warn(doubt)
        diagnostics[term] = own | likelihood | chains | {"warnings": uncured(own["warnings"]) + doubts}
    return Outcome(sampled, diagnostics, reason)


def _likelihood(analysis: Analysis, term: Term, rng: np.random.Generator, shown: bool) -> ExactLikelihood:
    record = term.record
    prior = PriorReading(analysis.reader, term.eta).summary()
    found = exact_likelihood(record.family, record.data, prior, rng, shown)
    for block in analysis.blocks:
        if (
            len(block.terms) == 1
            and term in block.terms
            and len(loose := block.without_prior(found.separated))
        ):
            names = listing(np.array(record.layout.names)[loose])
            raise ValueError(
                f"The exact posterior is improper: the likelihood of {term.name} never falls as {names} "
                "run to infinity, and the prior is flat. Use a proper prior."
            )
    return found


def _loss(term: Term, found: ExactLikelihood | None) -> TermLoss:
    loss = term.record.loss
    if found is None:
        return OwnLikelihood(loss, loss.diagnostics)
    return ExactLoss(found.likelihood, found.guide, loss.diagnostics)
