"""A regression's term as the second-order expansion of its likelihood, in the user's own parameters.

The expansion is compared with the likelihood over its own draws. If they differ, as with random effects they
nearly always do, the term holds a warning that makes `sample` correct it. The term then gives its
`CountLikelihood` to the exact chains, and the expansion becomes their guide.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, listing, warn
from pymc_lrm._densities import Quadratic, SecondOrder
from pymc_lrm._linalg import dense, is_sparse
from pymc_lrm._threads import threads_for
from pymc_lrm.data.observations import Data
from pymc_lrm.distributions.numpy_density import numpy_density
from pymc_lrm.family.base import Family
from pymc_lrm.gaussian.laplace import expand
from pymc_lrm.inference.terms.drafts import Draft, Request, stack_parameters
from pymc_lrm.inference.terms.prior_reading import PriorReading
from pymc_lrm.laws.likelihood import CountLikelihood
from pymc_lrm.laws.rows import CountRows
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.loss.estimate import PoorApproximation, separation_finding
from pymc_lrm.loss.likelihood.likelihood_loss import Likelihood
from pymc_lrm.mcmc.base import Kernel
from pymc_lrm.mcmc.chains import Schedule, run_chains
from pymc_lrm.mcmc.routes import closed_form_hmc
from pymc_lrm.models.regression.separation import separated_columns
from pymc_lrm.models.regression.weak_priors import WorkingPrior
from pymc_lrm.rewriter.terms import TermLoss

_PROBES = 64  # draws of the closed form, at which it is compared with the likelihood
# The most by which the two may differ, as a standard deviation over those draws. To first order that bounds
# the error of every posterior mean, in posterior standard deviations.
_TOLERATED = 0.15


@dataclass(frozen=True)
class ExpandedLoss(TermLoss):
    likelihood: CountLikelihood
    expansion: Quadratic  # equal to the likelihood at its centre
    beta: float
    error: float
    unbounded: Array  # entries of η
    diagnostics: dict[str, Any]

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.expansion.precision)

    knows_its_likelihood = True

    @property
    def deferred_warning(self) -> PoorApproximation | None:
        if self.error <= _TOLERATED:
            return None
        return PoorApproximation.of(
            "The closed form is an expansion of the likelihood, and over its own draws the two differ by "
            f"{self.error:.2g} in the log. So its means and intervals are only approximate."
        )

    def quadratic(self, conditioning: Sequence[Array]) -> Quadratic:
        precision, shift, constant = self.expansion
        return Quadratic(self.beta * precision, self.beta * shift, self.beta * constant)

    def density(self, eta: Variable, *conditioning: Variable) -> Variable:
        precision, shift, _ = self.quadratic(conditioning)
        entries = scipy.sparse.coo_array(precision)
        # PyTensor would read a plain array of indices entry by entry.
        rows, columns = pt.constant(entries.row), pt.constant(entries.col)
        return pt.sum(shift * eta) - 0.5 * pt.sum(entries.data * eta[rows] * eta[columns])

    def summed_likelihood(self, conditioning: Sequence[Array]) -> LogLikelihood:
        return self.likelihood

    def log_likelihood(self, eta: Variable, *conditioning: Variable) -> Variable:
        return numpy_density(self.likelihood.value_and_gradient, eta)

    def residual(self, conditioning: Sequence[Array], eta: Array) -> SecondOrder:
        return self.quadratic(conditioning).residual(self.likelihood.second_order(eta), eta, self.beta)

    @property
    def separated(self) -> Array:
        return self.unbounded


def expanded_draft(
    family: Family, rows: CountRows, request: Request, prior: WorkingPrior, unchosen: Sequence[str] = ()
) -> Draft:
    """Expanded at the posterior under ``prior``. ``unchosen`` are the parameters that have default priors."""
    likelihood = CountLikelihood.of(rows, request.data.values, request.data.frequencies)
    stacked = stack_parameters(family, request)
    fixed = prior.fixed
    if not likelihood.is_sparse:
        fixed = fixed._replace(precision=dense(fixed.precision))
    with threads_for(0), np.errstate(all="ignore"):
        expansion, centre, conditionals, mode = expand(likelihood, prior.hierarchy, fixed, prior.start)
        error = _error(likelihood, expansion, closed_form_hmc(expansion.plus(fixed), conditionals, mode))
    held_back = PriorReading(request.reader, stacked.eta).prior_sensitivity(
        expansion, stacked.layout, unchosen
    )
    separated = _separated(rows, request.data, prior)
    findings = [*request.data.notes, *family.cautions(request.data, centre)]
    if len(separated):  # which also explains why a prior holds them back
        findings.append(separation_finding(listing(np.array(stacked.layout.names)[separated])))
    else:
        findings += held_back
    for finding in findings:
        warn(finding)
    options = request.options
    beta = 1.0 if options.calibrates else float(options.beta)  # type: ignore[arg-type]
    diagnostics = {
        "family": repr(family),
        "n": round(likelihood.totals[:2].sum()),
        "ratios": repr(Likelihood()),
        "ratios_reason": "the likelihood is expanded about the fit",
        "beta": beta,
        "calibration": "fixed",
        "calibration_reason": "a likelihood needs none" if options.calibrates else "as asked",
        "expansion_error": error,
        "warnings": findings,
    }
    return Draft(stacked, ExpandedLoss(likelihood, expansion, beta, error, separated, diagnostics))


def _separated(rows: CountRows, data: Data, prior: WorkingPrior) -> Array:
    """The entries of η, apart from random effects, along which the likelihood never falls."""
    links = rows.links
    counts = data.values
    is_fixed = np.isnan(prior.hierarchy.log_sd)

    def of(predictor: int, used: Array, signs: Array) -> Array:
        used = used & (data.counts > 0)
        design = rows.design_of(predictor)
        columns = np.flatnonzero(is_fixed & (np.ravel(abs(design).sum(axis=0)) > 0))
        return columns[separated_columns(dense(design[:, columns])[used], signs[used])]

    least = int(links.is_truncated)
    found = of(0, counts >= least, -1 * (counts == least))
    if links.adds_zeros:
        return np.union1d(found, of(2, counts >= 0, np.where(counts == 0, 1, -1)))
    return found


def _error(likelihood: CountLikelihood, expansion: Quadratic, kernel: Kernel) -> float:
    draws = run_chains(kernel, np.random.default_rng(0), Schedule(_PROBES, 0)).trace.draws["slab"][0]
    misses = likelihood.values(draws) - expansion.values(draws)
    return float(misses.std()) if np.isfinite(misses).all() else np.inf
