"""``lrm.forecast``."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Seed, generator, whole_number
from pymc_lrm._compat import Result
from pymc_lrm.diagnostics.thinning import kept_draws
from pymc_lrm.family.protocols import HasFuture
from pymc_lrm.inference.checks import warn_if_spoilt
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.inference.results.labelling import derived_result
from pymc_lrm.rewriter.terms import pick_term


def forecast(
    idata: Result,
    steps: int = 1,
    model: pm.Model | None = None,
    *,
    X: Any = None,
    term: str | None = None,
    random_seed: Seed = None,
) -> Result:
    """Continue a `CMPINGARCH` series, or the waves of an `ERGM`, once for each posterior draw.

    A network keeps the covariates of its last wave, and the nodes that all the waves within its lag have. A
    large one uses evenly spaced draws only.
    If a few paths of a series explode, others replace them with a warning. If many do, it is an error.

    Parameters
    ----------
    idata : InferenceData or DataTree
    steps : int
    model : Model, optional
    X : array or DataFrame, optional
        The covariates at those steps, if the fit had any: a row for each step, which all series share, or
        such rows for each series in turn, in the sorted order of their labels. For a network, any
        attributes of its nodes that change.
    term : str, optional
        Which term, if the model has several.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        The group ``predictions``, with the dimension ``step``, counted from 1. Several series have
        the dimension ``series`` before it. A network has ``source`` and ``target`` after it, or ``b1`` and
        ``b2``.

    Examples
    --------
    >>> counts = lrm.CMPINGARCH().simulate(300, eta=[0.5, 0.4, 1.0], random_seed=1)
    >>> with pm.Model() as model:
    ...     y = pm.LRMPotential("y", lrm.CMPINGARCH(), eta=pm.Normal("eta", 0, 2, shape=3), observed=counts)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> lrm.forecast(idata, 12, model).predictions["y"].shape
    (4, 1000, 12)
    """
    model = pm.modelcontext(model)
    steps = whole_number(steps, "steps", 1)
    chosen, family = pick_term(model, term, HasFuture, "CMPINGARCH or ERGM")
    rng = generator(random_seed)
    data = chosen.record.data.expanded()
    typical = np.median(TermDraws.read(idata, chosen, model).etas, axis=0)
    forecaster = family.forecaster(data, steps, X, typical, rng)
    kept = kept_draws(idata, None, forecaster.size, forecaster.sweeps)
    draws = TermDraws.read(idata, chosen, model, kept)
    paths = draws.map(partial(forecaster.path, rng=rng), data)
    warn_if_spoilt(draws, "forecast", None)
    paths, coords = forecaster.labelled(paths, chosen.name, rng)
    return derived_result(idata, kept, "predictions", {chosen.name: paths}, coords)
