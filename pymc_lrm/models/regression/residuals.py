"""Randomised quantile residuals (Dunn and Smyth, 1996)."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy

from pymc_lrm._common import Array, Seed, generator
from pymc_lrm._compat import Result
from pymc_lrm.data.observations import Data
from pymc_lrm.diagnostics.thinning import kept_draws
from pymc_lrm.family.protocols import HasCountRows
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.rewriter.terms import pick_term

_MOST_DRAWS = 50  # of each chain
_COST_OF_A_TAIL = 200  # in updates of single sites
_REMOTE = 1e-15  # a probability, which makes the largest residual about 8


def quantile_residuals(
    idata: Result, model: pm.Model | None = None, *, term: str | None = None, random_seed: Seed = None
) -> pd.DataFrame:
    """Residuals of counts that are standard normal if the model is right, whatever each count's mean.

    Each is the normal quantile of a uniform draw between the posterior predictive probabilities of a smaller
    count, and of one no larger. Group effects that were fitted to few rows each make them too narrow.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    term : str, optional
        Which counts, regression or series, if the model has several.
    random_seed : int or Generator, optional

    Returns
    -------
    DataFrame
        ``observed``, ``fitted`` (the expected count) and ``residual``, by each count's position in the data.

    References
    ----------
    Dunn and Smyth (1996). Randomized quantile residuals. Journal of Computational and Graphical Statistics 5,
    236–244.

    Examples
    --------
    >>> table = {"visits": [2, 0, 3, 1, 5, 4, 7, 3] * 10, "age": [20, 30, 40, 50, 60, 70, 80, 90] * 10}
    >>> model = lrm.regression("visits ~ age", table)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> list(lrm.quantile_residuals(idata, model))
    ['observed', 'fitted', 'residual']
    """
    model = pm.modelcontext(model)
    chosen, family = pick_term(model, term, HasCountRows, "CMP, CMPRegression or CMPINGARCH")
    data = chosen.record.data.expanded()
    fixed, counts, places = family.modelled(data)

    def at(own: Data, eta: Array) -> Array:
        distributions = (family.modelled(own).rows if chosen.conditioning else fixed).at(eta)
        return np.array([distributions.cdf(counts - 1), distributions.cdf(counts), distributions.mean])

    affordable = len(kept_draws(idata, None, len(counts), _COST_OF_A_TAIL))
    kept = kept_draws(idata, min(affordable, _MOST_DRAWS), len(counts))
    below, up_to, means = TermDraws.read(idata, chosen, model, kept).map(at, data).mean(axis=(0, 1))
    chances = below + generator(random_seed).random(len(counts)) * (up_to - below)
    residuals = scipy.special.ndtri(np.clip(chances, _REMOTE, 1 - _REMOTE))
    return pd.DataFrame({"observed": counts, "fitted": means, "residual": residuals}, places)
