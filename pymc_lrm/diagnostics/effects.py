"""Parameters on the scales on which people read them."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrm._common import Array
from pymc_lrm._compat import Result, make_result
from pymc_lrm.data.layout import pair_matrix
from pymc_lrm.data.observations import Data
from pymc_lrm.diagnostics.thinning import COST_OF_A_MEAN, kept_draws, with_draw_coords
from pymc_lrm.families.capabilities import HasCovariates, HasEdges
from pymc_lrm.rewriter.terms import Term, pick_term
from pymc_lrm.sampling.draws import TermDraws
from pymc_lrm.sampling.labelling import Labeller
from pymc_lrm.symbolic.reader import ModelReader


def mean_effects(idata: Result, model: pm.Model | None = None, *, term: str | None = None) -> Result:
    """The effect of each covariate of a `CMPRegression` on the expected count.

    ``exp(coef)`` is not a ratio of means unless the dispersion is 1. These are derivatives of the exact mean,
    averaged over the rows. A covariate that has the same name in ``X`` and ``Z`` acts through both.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    term : str, optional
        Which regression, if the model has several.

    Returns
    -------
    InferenceData or DataTree
        A posterior, for ``az.summary``, of ``mean_difference`` (counts for each unit of the covariate) and
        ``mean_ratio`` (the factor on the mean for each unit). Constant columns are left out.
    """
    model = pm.modelcontext(model)
    chosen, family = pick_term(model, term, HasCovariates, "CMPRegression")
    data = chosen.record.data

    def effects(_: Data, eta: Array) -> Array:
        means, slopes = family.mean_slopes(eta)
        return np.average([slopes, slopes / means[:, None]], axis=1, weights=data.frequencies)

    kept = kept_draws(idata, None, len(data.values), COST_OF_A_MEAN)
    found = TermDraws.read(idata, chosen, model, kept).map(effects, data)
    arrays = {"mean_difference": found[:, :, 0], "mean_ratio": np.exp(found[:, :, 1])}
    labeller = Labeller(model)
    labeller.dims = dict.fromkeys(arrays, ("covariate",))
    labeller.coords = {"covariate": family.varying_covariates()}
    return make_result({"posterior": with_draw_coords(labeller.dataset(arrays), idata, kept)})


def edge_draws(idata: Result, model: pm.Model, term: str | None) -> tuple[Term, Array]:
    """Draws of each pair's dependence, signed so that positive means attraction."""
    chosen, family = pick_term(model, term, HasEdges, "IsingNetwork or CMPGraph")
    return chosen, family.attractions(chosen.record.data, TermDraws.read(idata, chosen, model).etas)


def edge_probabilities(
    idata: Result, model: pm.Model | None = None, *, term: str | None = None
) -> pd.DataFrame:
    """The posterior probability that each edge of an `IsingNetwork` or `CMPGraph` is present.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From a model with a spike-and-slab prior on the edges.
    model, term
        As for `mean_effects`.

    Returns
    -------
    DataFrame
        Symmetric, labelled by the data's columns.
    """
    model = pm.modelcontext(model)
    chosen, edges = edge_draws(idata, model, term)
    if (
        all(source.dtype.startswith("float") for source in ModelReader(model).sources(chosen.eta))
        and edges.all()
    ):
        raise ValueError(
            "No edge can be exactly zero under this prior. Write each as a Bernoulli times a slab."
        )
    columns = list(chosen.record.data.columns)
    return pd.DataFrame(pair_matrix(np.mean(edges != 0, axis=0)), columns, columns)
