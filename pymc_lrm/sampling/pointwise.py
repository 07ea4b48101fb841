"""The exact log-likelihood of each observation, for leave-one-out comparison."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Array, require_memory
from pymc_lrm._compat import Result, extend_group, group
from pymc_lrm.families.base import RowFamily
from pymc_lrm.families.multivariate import MultivariateFamily
from pymc_lrm.rewriter.terms import Term, require_terms
from pymc_lrm.sampling.results import Labeller, parameter_draws
from pymc_lrm.symbolic.reader import Graphs


def compute_log_likelihood(idata: Result, model: pm.Model | None = None) -> Result:
    """Add the ``log_likelihood`` group that ``az.loo`` needs, in place, and return ``idata``.

    It is the exact likelihood, so it exists for counts, regressions, series (given the past) and rows whose
    states can be enumerated. Lattices and large graphs are refused. ``idata_kwargs={"log_likelihood": True}``
    in `sample` or `sample_reference` does the same.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    """
    model = pm.modelcontext(model)
    graphs, labeller, arrays = Graphs(model), Labeller(model), {}
    for term in require_terms(model):
        function, (etas, feedbacks) = _pointwise(term), parameter_draws(idata, term, graphs)
        record, flat = term.record, etas.reshape(-1, etas.shape[-1])
        if share := record.family._divergent(record.data, flat).mean():
            raise ValueError(
                f"{share:.1%} of the draws lie where {term.name} has no likelihood. "
                f"{record.family._divergence_advice}"
            )
        rows = len(record.data.expanded().values)
        require_memory(
            2.0 * len(flat) * rows, f"The log-likelihood of {rows:,} observations at {len(flat):,} draws"
        )
        values = np.array(
            [function(eta, feedback) for eta, feedback in zip(flat, feedbacks.flat, strict=True)]
        )
        if record.data.frequencies is not None:
            values = np.repeat(values, record.data.frequencies.astype(int), axis=1)
        arrays[term.name] = values.reshape(*feedbacks.shape, -1)
        whole = record.dims is not None and values.shape[1] == len(record.data.values)
        labeller.dims[term.name] = record.dims[:1] if record.dims and whole else ()
    posterior = group(idata, "posterior")
    if model.observed_RVs:
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    extend_group(
        idata,
        "log_likelihood",
        labeller.dataset(arrays).assign_coords(chain=posterior.chain, draw=posterior.draw),
    )
    return idata


def _pointwise(term: Term) -> Callable[[Array, float], Array]:
    """From η and the feedback, to each row's log-likelihood."""
    family, data = term.record.family, term.record.data
    if isinstance(family, RowFamily) and term.record.energy is None:
        if len(data.columns) < 2:
            if term.feedback is not None:
                return lambda eta, phi: (
                    family._pointwise(replace(data, feedback=phi)).blocks[0].log_probability(eta)
                )
            (sites,) = family._pointwise(data).blocks
            return lambda eta, _: sites.log_probability(eta[sites.columns])
        if isinstance(family, MultivariateFamily) and (normaliser := family._normaliser(data)):
            statistics, log_base = family._joint(np.asarray(family._rows(data), dtype=float))
            return lambda eta, _: statistics @ eta + log_base - normaliser(eta)[0]
    raise ValueError(
        f"{term.name} has no exact pointwise log-likelihood: the normaliser of {family!r} cannot be summed "
        "here, and a pseudo-likelihood would mislead az.loo. Judge the fit with lrm.goodness_of_fit instead."
    )


def take_log_likelihood_request(kwargs: dict[str, Any], model: pm.Model) -> bool:
    """Remove the request from a sampler's arguments, refusing before any sampling if it cannot be met."""
    settings = dict(kwargs.pop("idata_kwargs", None) or {})
    wanted = bool(settings.pop("log_likelihood", False))
    if settings:
        kwargs["idata_kwargs"] = settings
    for term in require_terms(model) if wanted else ():
        _pointwise(term)
    return wanted
