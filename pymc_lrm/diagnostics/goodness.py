"""Does the model reproduce the data?"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrm._common import Array, NoDistributionError, Seed, generator, warn, whole_number
from pymc_lrm._compat import Result, group
from pymc_lrm.data.observations import Data
from pymc_lrm.diagnostics.count_tails import UPPER_TAIL, other_advice, tail_advice, upper_tail
from pymc_lrm.diagnostics.figures import Figure
from pymc_lrm.diagnostics.goodness_plot import plot_statistics
from pymc_lrm.diagnostics.margins import draws_to_simulate
from pymc_lrm.diagnostics.thinning import is_slow, kept_draws, simulable_family
from pymc_lrm.family.protocols import HasCountRows, Imputable
from pymc_lrm.rewriter.terms import pick_any_term

_LEVEL = 0.01
_MOST_EXPLODED = 0.1  # the share of simulated series that may be dropped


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
    simulated : DataFrame
        The statistics of each simulated data set.
    advice : str
        For counts that fail, what to try next.
    """

    table: pd.DataFrame
    p_value: float
    simulated: pd.DataFrame
    advice: str = ""

    @property
    def passed(self) -> bool:
        """False if the p-value is 0.01 or less."""
        return self.p_value > _LEVEL

    def plot(self) -> Figure:
        """Each observed statistic against its simulated spread, with a panel for each distribution."""
        return plot_statistics(self.table.observed, self.simulated)

    def __repr__(self) -> str:
        worst = self.table.loc[self.table.z.abs().sort_values(ascending=False).index[:12]]
        verdict = "No sign of misfit"
        if not self.passed:
            verdict = f"Misspecified: the model does not reproduce the {worst.index[0]}"
        heading = f"{verdict} (p = {self.p_value:.3f}). {self.advice}".strip()
        return f"{heading}\n{worst.to_string(float_format='{:.4g}'.format)}"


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
    network's degrees, shared partners and geodesic distances. The p-value is the share of data sets whose
    most extreme statistic is as extreme as the observed one. Counts are also judged by their ``upper tail``:
    the log of how many times less probable than their own means the most surprising 0.5% are. If it is too
    heavy, a warning says what to use instead.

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

    Returns
    -------
    GoodnessOfFit
        With ``passed``, ``p_value``, a ``table`` of the statistics, and ``plot()``.

    References
    ----------
    Gelman, Meng and Stern (1996). Posterior predictive assessment of model fitness via realized
    discrepancies. Statistica Sinica 6, 733–807.

    Hunter, Goodreau and Handcock (2008). Goodness of fit of social network models. Journal of the American
    Statistical Association 103, 248–258.

    Examples
    --------
    >>> counts = lrm.CMP().simulate(2000, log_rate=1.4, dispersion=0.75, random_seed=1)
    >>> with pm.Model() as model:
    ...     log_rate, dispersion = pm.Normal("log_rate", 0, 3), pm.HalfNormal("dispersion", 2)
    ...     y = pm.LRMPotential("y", lrm.CMP(), log_rate=log_rate, dispersion=dispersion, observed=counts)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> lrm.goodness_of_fit(idata, model, random_seed=1).passed
    True
    """
    model = pm.modelcontext(model)
    rng = generator(random_seed)
    chosen = pick_any_term(model, term)
    family = chosen.record.family
    simulable = simulable_family(chosen)
    each = -(-whole_number(replicates, "replicates", 100) // group(idata, "posterior").sizes["chain"])
    draws = draws_to_simulate(idata, chosen, model, np.resize(kept_draws(idata, each, 1), each), rng)
    data = chosen.record.data.expanded()
    if data.missing is not None and isinstance(family, Imputable):
        # Answers that are missing at random leave a biased sample, which no replicate would resemble.
        data = replace(data, values=family.imputed(data, draws.etas[0], rng, simulable.sweeps), missing=None)
    observed = family.summaries(data)

    has_a_tail = isinstance(family, HasCountRows)
    names = [*observed, UPPER_TAIL] if has_a_tail else list(observed)

    def summaries(data: Data, eta: Array) -> list[float]:
        """Of a replicate, and then the upper tail of the data themselves."""
        try:
            values = simulable.replicate(data, eta, rng, simulable.sweeps)
        except NoDistributionError:  # a series that explodes
            return [np.nan] * (len(names) + has_a_tail)
        replicate = replace(data, values=values)
        found = list(family.summaries(replicate).values())
        if isinstance(family, HasCountRows):
            found += [upper_tail(family.modelled(each), eta) for each in (replicate, data)]
        return found

    shown = progressbar and is_slow(replicates, data.values.size, simulable.sweeps)
    simulated = draws.map(summaries, data, shown).reshape(len(draws.etas), -1)
    exploded = np.isnan(simulated).any(axis=1)
    if exploded.mean() > _MOST_EXPLODED:
        raise ValueError(
            f"{exploded.mean():.0%} of the data sets simulated for {chosen.name} explode, so it does not fit."
        )
    simulated = simulated[~exploded]
    if has_a_tail:
        observed[UPPER_TAIL] = simulated[:, -1].mean()
    result = _compared(observed, simulated[:, : len(names)])
    if not isinstance(family, HasCountRows) or result.passed:
        return result
    failed = result.table.z[result.table.p_value <= _LEVEL]
    if advice := tail_advice(family.count_law, failed):
        warn(advice)
    return replace(result, advice=advice or other_advice(family.count_law, failed))


def _compared(observed: dict[str, float], simulated: Array) -> GoodnessOfFit:
    # Standardising the observed data with the rest keeps all exchangeable when the model holds.
    pooled = np.vstack([list(observed.values()), simulated])
    extremity = np.abs(pooled - pooled.mean(axis=0)) / np.where(
        np.ptp(pooled, axis=0) > 1e-12, pooled.std(axis=0), np.inf
    )
    p_values = np.mean(extremity.max(axis=1)[:, None] >= extremity[0], axis=0)
    mean = simulated.mean(axis=0)
    sd = simulated.std(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        z = np.where(extremity[0] > 0, (pooled[0] - mean) / sd, 0.0)
    table = pd.DataFrame(
        {"observed": pooled[0], "mean": mean, "sd": sd, "z": z, "p_value": p_values}, list(observed)
    )
    return GoodnessOfFit(table, float(p_values.min()), pd.DataFrame(simulated, columns=table.index))
