"""The edges of a network of items."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrm._common import Array
from pymc_lrm._compat import Result
from pymc_lrm.data.layout import pair_matrix
from pymc_lrm.families.capabilities import HasEdges
from pymc_lrm.rewriter.terms import Term, pick_term
from pymc_lrm.sampling.draws import TermDraws
from pymc_lrm.symbolic.reader import ModelReader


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
    model : Model, optional
    term : str, optional
        Which network, if the model has several.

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
