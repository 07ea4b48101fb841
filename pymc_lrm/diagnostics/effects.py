"""Parameters on the scales on which people read them."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrm._common import Array
from pymc_lrm._compat import Result, make_result
from pymc_lrm.data.layout import pair_matrix
from pymc_lrm.diagnostics.simulation import TermDraws, kept_draws, with_draw_coords
from pymc_lrm.families.base import Data
from pymc_lrm.families.counts.graph import CMPGraph
from pymc_lrm.families.counts.regression import CMPRegression
from pymc_lrm.families.items.ising_network import IsingNetwork
from pymc_lrm.rewriter.terms import Term, pick_term
from pymc_lrm.sampling.results import Labeller, parameter_draws
from pymc_lrm.symbolic.reader import Graphs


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
    chosen, labeller = pick_term(model, term, (CMPRegression,)), Labeller(model)
    family, frequencies = chosen.record.family, chosen.record.data.frequencies
    assert isinstance(family, CMPRegression)
    varying = np.flatnonzero(np.ptp(np.asarray(family._X), axis=0))
    names, layout = [family._covariates[j] for j in varying], chosen.record.layout.names
    # A number is not a name: unlabelled columns of X and Z are unrelated.
    twins = [
        layout.index(key) if (key := f"dispersion[{name}]") in layout and not name.isdigit() else -1
        for name in names
    ]

    def effects(_: Data, eta: Array) -> Array:
        _, mean, _, variance, slope, _ = family._moments(eta)
        # d mean = Var k·(d log rate − slope·dν)
        moves = variance[:, None] * (eta[varying] - np.outer(slope, np.append(eta, 0.0)[twins]))
        return np.average([moves, moves / mean[:, None]], axis=1, weights=frequencies)

    kept = kept_draws(idata, None, family._length, 10)
    found = TermDraws.read(idata, chosen, Graphs(model), kept).map(effects)
    arrays = {"mean_difference": found[:, :, 0], "mean_ratio": np.exp(found[:, :, 1])}
    labeller.dims, labeller.coords = dict.fromkeys(arrays, ("covariate",)), {"covariate": names}
    return make_result({"posterior": with_draw_coords(labeller.dataset(arrays), idata, kept)})


def edge_draws(idata: Result, model: pm.Model, term: str | None) -> tuple[Term, Array]:
    """Draws of each pair's dependence, signed so that positive means attraction."""
    chosen = pick_term(model, term, (IsingNetwork, CMPGraph))
    places, etas = dict(chosen.record.layout.slices()), parameter_draws(idata, chosen, Graphs(model))[0]
    edges = etas[..., places["coupling"]] if "coupling" in places else -etas[..., places["pairwise"]]
    return chosen, edges.reshape(-1, edges.shape[-1])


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
    if all(source.dtype.startswith("float") for source in Graphs(model).sources(chosen.eta)) and edges.all():
        raise ValueError(
            "No edge can be exactly zero under this prior. Write each as a Bernoulli times a slab."
        )
    columns = list(chosen.record.data.columns)
    return pd.DataFrame(pair_matrix(np.mean(edges != 0, axis=0), len(columns)), columns, columns)
