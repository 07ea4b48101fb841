"""Does the model reproduce the data?"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrm._common import Array, Seed, generator, whole_number
from pymc_lrm._compat import Result, group
from pymc_lrm.diagnostics.simulation import TermDraws, kept_draws
from pymc_lrm.families.base import Data
from pymc_lrm.rewriter.terms import pick_term
from pymc_lrm.sites.cmp_draws import NoDistributionError
from pymc_lrm.symbolic.reader import Graphs

_LEVEL = 0.01


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """The outcome of `goodness_of_fit`. Print it to read it.

    Attributes
    ----------
    table : DataFrame
        For each statistic: its observed value, its simulated mean and sd, ``z``, and a ``p_value`` that
        allows for having looked at them all.
    p_value : float
        The smallest of those.
    """

    table: pd.DataFrame
    p_value: float

    @property
    def passed(self) -> bool:
        """False if the p-value is 0.01 or less."""
        return self.p_value > _LEVEL

    def __repr__(self) -> str:
        worst = self.table.loc[self.table.z.abs().sort_values(ascending=False).index[:12]]
        verdict = (
            "No sign of misfit"
            if self.passed
            else f"Misspecified: the model does not reproduce the {worst.index[0]}"
        )
        return f"{verdict} (p = {self.p_value:.3f}).\n{worst.to_string(float_format='{:.4g}'.format)}"


def goodness_of_fit(
    idata: Result,
    model: pm.Model | None = None,
    *,
    term: str | None = None,
    replicates: int = 200,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> GoodnessOfFit:
    """Compare statistics of the data with those of data simulated at posterior draws.

    The statistics are the model's own and some that it does not fit, such as a series' autocorrelations or a
    lattice's share of isolated sites. The p-value is the share of data sets whose most extreme statistic is
    as extreme as the observed one.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    term : str, optional
        Which term, if the model has several.
    replicates : int
        At least 100, so that a p-value can fall below 0.01.
    random_seed : int or Generator, optional
    progressbar : bool
    """
    model, rng = pm.modelcontext(model), generator(random_seed)
    chosen, sizes = pick_term(model, term), group(idata, "posterior").sizes
    each = -(-whole_number(replicates, "replicates", 100) // sizes["chain"])
    family, kept = chosen.record.family, np.resize(kept_draws(idata, each, 1), each)
    draws = TermDraws.read(idata, chosen, Graphs(model), kept)
    observed = family._summaries(chosen.record.data.expanded())

    def summaries(data: Data, eta: Array) -> list[float]:
        try:
            values = family._replicate(data, eta, rng, family._sweeps)
        except NoDistributionError:  # a series that explodes
            return [np.nan] * len(observed)
        return list(family._summaries(replace(data, values=values)).values())

    simulated = draws.map(summaries, progressbar).reshape(-1, len(observed))
    exploded = np.isnan(simulated).any(axis=1)
    if exploded.mean() > 0.1:
        raise ValueError(
            f"{exploded.mean():.0%} of the data sets simulated for {chosen.name} explode, so it does not fit."
        )
    simulated = simulated[~exploded]
    # Standardising the observed data with the rest keeps all exchangeable when the model holds.
    pooled = np.vstack([list(observed.values()), simulated])
    extremity = np.abs(pooled - pooled.mean(axis=0)) / np.where(
        np.ptp(pooled, axis=0) > 1e-12, pooled.std(axis=0), np.inf
    )
    p_values = np.mean(extremity.max(axis=1)[:, None] >= extremity[0], axis=0)
    mean, sd = simulated.mean(axis=0), simulated.std(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        z = np.where(extremity[0] > 0, (pooled[0] - mean) / sd, 0.0)
    table = pd.DataFrame(
        {"observed": pooled[0], "mean": mean, "sd": sd, "z": z, "p_value": p_values}, list(observed)
    )
    return GoodnessOfFit(table, float(p_values.min()))
