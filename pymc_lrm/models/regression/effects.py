"""What each covariate does to the expected count."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pymc as pm

from pymc_lrm._common import Array, listing, warn
from pymc_lrm._compat import Result
from pymc_lrm.data.observations import Data
from pymc_lrm.diagnostics.thinning import COST_OF_A_MEAN, kept_draws
from pymc_lrm.inference.checks import warn_if_spoilt
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.inference.results.labelling import derived_result
from pymc_lrm.laws.distributions import RowDistributions
from pymc_lrm.laws.rows import CountRows
from pymc_lrm.models.regression.base import Covariate, Regression
from pymc_lrm.models.regression.prediction import REGRESSIONS, warn_if_another_fit
from pymc_lrm.rewriter.terms import pick_term

_RUNAWAY = 100  # times the largest count, beyond which a contrast is one
_WIDER = 16  # nudges, over which a true derivative is the same
_NUDGE = 1e-7  # of a covariate's range, over which the design's derivative is taken


def mean_effects(idata: Result, model: pm.Model | None = None, *, term: str | None = None) -> Result:
    """The effect of each covariate of a regression on the expected count, averaged over the rows.

    A number has a slope. A factor, or a column of 0 and 1, has a contrast of each level with the base, as if
    every row had the one and then the other. A step such as ``I(age >= 65)`` has the contrast of its two
    sides, ``age[from 65]``. A covariate acts wherever it appears: in interactions, the dispersion and the
    zeros too. In a `CMPRegression`, columns of 0 and 1 of which no row has two are one factor, and a name in
    both ``X`` and ``Z`` is one covariate.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    term : str, optional
        Which regression, if the model has several.

    Returns
    -------
    InferenceData or DataTree
        A posterior, for ``az.summary``, of ``mean_difference`` (in counts) and ``mean_ratio`` (a factor on
        the mean), for each unit of a number or against the base level. Constant columns, and dates
        that enter only through their parts, are left out.

    Examples
    --------
    >>> table = {"visits": [2, 0, 3, 1, 5, 4, 7, 3] * 10, "age": [20, 30, 40, 50, 60, 70, 80, 90] * 10}
    >>> model = lrm.regression("visits ~ age", table)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> float(lrm.mean_effects(idata, model).posterior["mean_ratio"].mean()) > 1
    True
    """
    model = pm.modelcontext(model)
    chosen, family = pick_term(model, term, Regression, REGRESSIONS)
    data = chosen.record.data
    fitted = family.rows_with({})
    weights = data.counts / data.counts.sum()
    effects = [each for covariate in family.covariates() for each in _effects(family, covariate, weights)]
    labels = [label for effect in effects for label in effect.labels]
    if not labels:
        raise ValueError(f"{chosen.name} has no covariate that varies, or none with a slope or a contrast.")

    def at(_: Data, eta: Array) -> Array:
        distributions = fitted.at(eta)
        return np.array([pair for effect in effects for pair in effect.at(eta, distributions)])

    values = sum(effect.values for effect in effects) + max(len(fitted), fitted.design.shape[1])
    kept = kept_draws(idata, None, values, COST_OF_A_MEAN)
    draws = TermDraws.read(idata, chosen, model, kept)
    warn_if_another_fit(idata, chosen)
    warn_if_spoilt(draws, "mean_effects")
    with np.errstate(all="ignore"):
        found = draws.map(at, data)
    is_wild = ~np.all(np.abs(found[..., 0]) < _RUNAWAY * (float(data.values.max()) + 1), axis=(0, 1))
    contrasts = {label for effect in effects if effect.is_contrast for label in effect.labels}
    if wild := [label for label in compress(labels, is_wild) if label in contrasts]:
        warn(
            f"Moving every row to one level gives some of them astronomical means, as a log rate does near a "
            f"dispersion of 0. So {listing(wild)} is compared at the average row, and not averaged over rows."
        )
        effects = [
            effect.at_the_average() if set(effect.labels) & set(wild) else effect for effect in effects
        ]
        found = draws.map(at, data)
    arrays = {"mean_difference": found[..., 0], "mean_ratio": found[..., 1]}
    return derived_result(idata, kept, "posterior", arrays, {"covariate": labels})


@dataclass(frozen=True)
class _Contrasts:
    labels: list[str]
    levels: list[CountRows]  # the base first
    weights: Array
    is_contrast = True

    def at_the_average(self) -> "_Contrasts":
        return _Contrasts(self.labels, [rows.averaged(self.weights) for rows in self.levels], np.ones(1))

    @property
    def values(self) -> int:
        return sum(map(len, self.levels))

    def at(self, eta: Array, distributions: RowDistributions) -> Iterator[tuple[float, float]]:
        base, *others = (self.weights @ rows.at(eta).mean for rows in self.levels)
        return ((mean - base, mean / base) for mean in others)


@dataclass(frozen=True)
class _Slope:
    labels: list[str]
    slopes: CountRows  # whose predictors are the derivatives of the fitted ones
    weights: Array
    is_contrast = False

    def at_the_average(self) -> "_Slope":
        """It never leaves the fitted rows."""
        return self

    @property
    def values(self) -> int:
        return len(self.slopes) // COST_OF_A_MEAN + 1

    def at(self, eta: Array, distributions: RowDistributions) -> Iterator[tuple[float, float]]:
        of_the_log = np.sum(distributions.log_mean_slopes * self.slopes.predictors(eta), axis=0)
        yield float(self.weights @ (distributions.mean * of_the_log)), np.exp(self.weights @ of_the_log)


def _effects(family: Regression, covariate: Covariate, weights: Array) -> Iterator[_Contrasts | _Slope]:
    name, values, levels, jumps = covariate
    if levels is not None:
        yield _Contrasts(list(levels)[1:], [family.rows_with({name: x}) for x in levels.values()], weights)
        return
    nudge = _NUDGE * np.ptp(values)
    if jumps is not None and not len(jumps):
        yield _Slope([name], _slopes_or_secants(family, name, values, nudge), weights)
        return
    slopes = _slopes_between_jumps(family, name, values, nudge)
    if _sizes(slopes).any():
        yield _Slope([name], slopes, weights)
    if jumps is None:
        warn(
            f"The formula steps with {name} at too many places, or at places that move with another column, "
            "so mean_effects leaves those steps out. Make the step a column of the data to have its contrast."
        )
    for label, *sides in jumps or ():
        yield _Contrasts([label], [family.rows_with({name: side}) for side in sides], weights)


def _slopes(family: Regression, name: str, below: Array, above: Array) -> CountRows:
    return family.rows_with({name: below}).slope_to(family.rows_with({name: above}), above - below)


def _slopes_or_secants(family: Regression, name: str, values: Array, nudge: float) -> CountRows:
    """Where a term has no slope, as a square root at 0, the change to the next observed value stands in."""

    def span(width: float) -> Array:
        """Never outside the range, where a spline does not exist."""
        return np.clip([values - width, values + width], values.min(), values.max())

    slopes = _slopes(family, name, *span(nudge))
    sizes, wider = _sizes(slopes), _sizes(_slopes(family, name, *span(_WIDER * nudge)))
    is_singular = sizes > 2 * wider + 1e-3 * np.median(sizes)
    if not is_singular.any():
        return slopes
    warn(
        f"The formula has no finite slope in {name} at {listing(np.unique(values[is_singular]), 3)}. For the "
        f"{is_singular.sum():,} rows there, mean_effects takes the change to the next value in the data."
    )
    distinct = np.unique(values)
    first = np.minimum(distinct.searchsorted(values), len(distinct) - 2)
    return _slopes(family, name, *np.where(is_singular, [distinct[first], distinct[first + 1]], span(nudge)))


def _slopes_between_jumps(family: Regression, name: str, values: Array, nudge: float) -> CountRows:
    """Of two short spans beside each value, at most one holds a jump, and that is the steeper."""
    first = np.where(values + 3 * nudge < values.max(), values + nudge, values - 3 * nudge)
    second = first + nudge
    sizes = [_sizes(_slopes(family, name, start, start + nudge)) for start in (first, second)]
    start = np.where(sizes[0] <= sizes[1], first, second)
    return _slopes(family, name, start, start + nudge)


def _sizes(slopes: CountRows) -> Array:
    """For each row, over all its predictors."""
    each = np.ravel(abs(slopes.design).sum(axis=1)) + np.abs(slopes.offset)
    return each.reshape(-1, len(slopes)).sum(axis=0)
