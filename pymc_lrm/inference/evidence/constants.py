"""What simulated likelihoods lack, and the likelihood of a term whose parameters are all fixed."""

import numpy as np

from pymc_lrm._common import Array, NoExactPosteriorError
from pymc_lrm._densities import Estimated
from pymc_lrm.family.protocols import Simulable
from pymc_lrm.likelihood.absolute import AbsoluteLikelihood
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.path import Rise
from pymc_lrm.loss.likelihood.independence import independence_model
from pymc_lrm.loss.likelihood.likelihood_loss import summed_likelihood
from pymc_lrm.rewriter.terms import Term


def missing_constant(
    term: Term, approximation: LogLikelihood, etas: Array, rng: np.random.Generator, shown: bool
) -> Rise:
    """The log-likelihood less its simulated approximation, on average over these posterior draws."""
    absolute = _absolute(term, rng, shown)
    centre = etas.mean(axis=0)
    found = absolute.at(centre, independence_model(term.record.family, term.record.data, centre, rng))
    at_centre = Estimated(-float(approximation.values(centre[None])[0]))
    total = Estimated.total([found.value, at_centre, absolute.drift_from(approximation, etas)])
    return found._replace(value=total)


def fixed_log_likelihood(term: Term, eta: Array, rng: np.random.Generator, shown: bool) -> Rise:
    family, data = term.record.family, term.record.data
    if family.is_unnormalisable(data, eta[None])[0]:
        raise NoExactPosteriorError(f"{term.name} cannot be normalised at its fixed parameters.")
    if (summed := summed_likelihood(family, data)) is not None:
        return Rise(Estimated(float(summed.values(eta[None])[0])), False)
    absolute = _absolute(term, rng, shown)
    boundary = absolute.data_chain.boundary
    if boundary is not None and boundary.is_beyond(eta):
        raise NoExactPosteriorError(boundary.explain(eta))
    return absolute.at(eta, independence_model(family, data, eta, rng))


def _absolute(term: Term, rng: np.random.Generator, shown: bool) -> AbsoluteLikelihood:
    family, data = term.record.family, term.record.data
    if not isinstance(family, Simulable):
        raise NoExactPosteriorError(f"{family!r} has no likelihood that can be summed, and no simulator.")
    data_chain = family.tracer(data)
    observed = family.total_statistics(data) if data_chain.clamped is None else None
    return AbsoluteLikelihood(data_chain, observed, rng, shown)
