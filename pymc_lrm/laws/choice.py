"""The laws by name, and whether counts call for another than the one that was fitted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.laws.base import SPREAD, Law, count_totals
from pymc_lrm.laws.cmp import CMPLaw
from pymc_lrm.laws.distributions import RowDistributions
from pymc_lrm.laws.negative_binomial import NegativeBinomialLaw
from pymc_lrm.laws.poisson import PoissonLaw
from pymc_lrm.laws.rows import CountRows

LAWS: dict[str, type[Law]] = {law.name: law for law in (CMPLaw, NegativeBinomialLaw, PoissonLaw)}


class _Settings(NamedTuple):
    """When counts are found to differ from Poisson ones. The difference must be both sure and large."""

    sure_below: float = -3.0  # in standard errors
    sure_above: float = 4.0  # more, since the score of small counts is skewed
    large_below: float = 0.9  # the variance over the mean
    large_above: float = 1.2
    draws: int = 4  # over which the score is averaged


_SETTINGS = _Settings()


def law_named(name: object) -> type[Law]:
    if not isinstance(name, str) or name not in LAWS:
        raise ValueError(f"family must be one of {', '.join(map(repr, LAWS))}, not {name!r}.")
    return LAWS[name]


def spread_findings(rows: CountRows, counts: Array, weights: Array, etas: Array) -> list[str]:
    """A finding if the counts lie on a side of the Poisson law that theirs cannot reach.

    It is the score test of a negative binomial's α at 0 (Dean and Lawless, 1989). At a posterior draw the
    score has the distribution that it has at the truth, so fitted group effects need no correction.
    """
    law = rows.links.law
    spaced = etas[np.linspace(0, len(etas) - 1, _SETTINGS.draws).astype(int)]
    with np.errstate(all="ignore"):
        z, ratio = np.mean([_score_test(rows.at(eta), counts, weights) for eta in spaced], axis=0)
    if not law.can_be_narrower and z < _SETTINGS.sure_below and ratio < _SETTINGS.large_below:
        return [
            f"The counts are less spread than Poisson ones, with about {max(ratio, 0.0):.2f} times their "
            f'variance, and family="{law.name}" cannot be. So its intervals are too wide. Pass '
            'family="cmp", the Conway-Maxwell-Poisson law (CMP), which can.'
        ]
    if not law.can_be_wider and z > _SETTINGS.sure_above and ratio > _SETTINGS.large_above:
        return [
            f"The counts are more spread than Poisson ones, with about {ratio:.3g} times their variance, so "
            'the intervals are too narrow. Pass family="negative_binomial". If the excess is in the zeros, '
            'try zero_inflation="1" too, and see which passes lrm.goodness_of_fit.'
        ]
    return []


def _score_test(fitted: RowDistributions, counts: Array, weights: Array) -> tuple[float, float]:
    """The score in standard errors, and the variance over the mean that one step from α = 0 gives."""
    predictors = fitted.predictors.copy()
    predictors[SPREAD] = 0.0
    links = fitted.links._replace(law=NegativeBinomialLaw, log_dispersion=False)
    poisson = replace(fitted, links=links, predictors=predictors)
    totals = weights * count_totals(counts)
    score = poisson.with_scores(totals)[1][SPREAD].sum()
    information = poisson.information(*totals[:2])[SPREAD, SPREAD]
    means = poisson.law.mean
    return score / np.sqrt(information.sum()), 1 + score / np.sum(information / means)
