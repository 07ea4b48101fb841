"""The exact log-likelihood of each observation, for leave-one-out comparison."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Array, Seed, generator, require_memory, warn
from pymc_lrm._compat import Result, extend_group, group
from pymc_lrm.data.observations import Data
from pymc_lrm.family.multivariate import MultivariateFamily
from pymc_lrm.family.protocols import Imputable, Summable, SummedLikelihood
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.inference.results.labelling import Labeller
from pymc_lrm.likelihood.states import ListedStates
from pymc_lrm.loss.likelihood.row_normaliser import simulated_normalisers
from pymc_lrm.rewriter.fields.field_block import require_labels, terms_unless_latent
from pymc_lrm.rewriter.terms import Term


def compute_log_likelihood(
    idata: Result, model: pm.Model | None = None, *, random_seed: Seed = None
) -> Result:
    """Add the ``log_likelihood`` group that ``az.loo`` needs, in place, and return ``idata``.

    It is the exact likelihood, so it exists for counts, regressions, series (given the past), independent
    rows and independent dyads. Lattices and dependent networks are refused. Where rows have too many states
    to sum, their normaliser is simulated, and the group's attribute ``<term>_monte_carlo_error`` is the error
    that this leaves in an elpd. ``idata_kwargs={"log_likelihood": True}`` in `sample` or `sample_reference`
    does the same. The observations are numbered from 0, without those that a series only conditions on, or
    rows that have no answer.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    random_seed : int or Generator, optional
        For a normaliser that is simulated.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     log_rate = pm.Normal("log_rate", 1, 1)
    ...     y = pm.LRMPotential("y", lrm.CMP(), log_rate=log_rate, dispersion=1, observed=[2, 3, 4, 1] * 50)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> lrm.compute_log_likelihood(idata, model).log_likelihood["y"].shape
    (4, 1000, 200)
    """
    model = pm.modelcontext(model)
    require_labels(idata, model)
    labeller = Labeller(model)
    rng = generator(random_seed)
    arrays = {}
    errors = {}
    for term in terms_unless_latent(model):
        record = term.record
        arrays[term.name], error = _of_each_row(idata, term, model, rng)
        if error:
            errors[f"{term.name}_monte_carlo_error"] = error
        whole = arrays[term.name].shape[-1] == len(record.data.values)
        labeller.dims[term.name] = record.dims[:1] if record.dims and whole else ()
    if model.observed_RVs:
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    posterior = group(idata, "posterior")
    dataset = labeller.dataset(arrays).assign_coords(chain=posterior.chain, draw=posterior.draw)
    extend_group(idata, "log_likelihood", dataset)
    idata["log_likelihood"].attrs.update(errors)
    return idata


def _of_each_row(idata: Result, term: Term, model: pm.Model, rng: np.random.Generator) -> tuple[Array, float]:
    """By chain, draw and observation; and the Monte Carlo error of their sum."""
    family, data = term.record.family, term.record.data
    fixed, is_normalised = _likelihood(term, data)
    draws = TermDraws.read(idata, term, model)
    rows = len(data.expanded().values)
    size = len(draws.etas)
    require_memory(2.0 * size * rows, f"The log-likelihood of {rows:,} observations at {size:,} draws")

    def pointwise(conditioned: Data, eta: Array) -> Array:
        likelihood = _likelihood(term, conditioned)[0] if term.conditioning else fixed
        return likelihood.pointwise(eta)

    values = draws.map(pointwise, data)
    if is_normalised:
        return _written_out(values, term), 0.0
    assert isinstance(family, MultivariateFamily)
    log_z, path = simulated_normalisers(family, data, draws.etas, rng)
    if path.meets_transition:
        warn(f"The simulator of {term.name} meets a phase transition, so its log-likelihoods may all be off.")
    return _written_out(values - log_z.reshape(draws.chains, -1, 1), term), path.value.error


def _written_out(values: Array, term: Term) -> Array:
    """From the rows of a frequency table to the observations."""
    data = term.record.data
    if data.has_fractions:
        return values * data.frequencies
    if data.missing is not None and isinstance(term.record.family, Imputable):
        # A row with no answer is no observation, and its constant would make ArviZ fail.
        return np.repeat(values, data.counts.astype(int) * ~data.missing.all(axis=1), axis=-1)
    if data.frequencies is None:
        return values
    return np.repeat(values, data.frequencies.astype(int), axis=-1)


def _likelihood(term: Term, data: Data) -> tuple[SummedLikelihood, bool]:
    """With whether it has its normaliser. Otherwise that must be simulated."""
    family = term.record.family
    if isinstance(family, Summable) and (likelihood := family.summed_likelihood(data)):
        return likelihood, True
    if not isinstance(family, MultivariateFamily):
        raise ValueError(
            f"{term.name} has no exact pointwise log-likelihood: {family!r} has no independent observations "
            "whose probabilities can be found, and a pseudo-likelihood would mislead az.loo. Compare models "
            "by lrm.evidence, and judge the fit with lrm.goodness_of_fit."
        )
    one_state = ListedStates(np.zeros((1, term.record.layout.size)), np.zeros(1))
    if likelihood := family.likelihood_under(data, one_state):
        return likelihood, False
    raise ValueError(
        f"{term.name} has no exact pointwise log-likelihood: its rows have too many missing answers to sum "
        "over. Drop the rows with the most."
    )


def take_log_likelihood_request(kwargs: dict[str, Any], model: pm.Model) -> bool:
    """Remove the request from a sampler's arguments, refusing before any sampling if it cannot be met."""
    settings = dict(kwargs.pop("idata_kwargs", None) or {})
    wanted = bool(settings.pop("log_likelihood", False))
    if settings:
        kwargs["idata_kwargs"] = settings
    if wanted:
        for term in terms_unless_latent(model):
            _likelihood(term, term.record.data)
    return wanted
