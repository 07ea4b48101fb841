"""The one check of a result: what is wrong with where its posterior lies.

`check_posterior` needs only draws of η, so it runs after `fit`, `sample` and plain ``pm.sample``, whatever
drew them and whatever else is in the model. What the data alone can show was said when the term was made.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array, listing, warn
from pymc_lrm.data.chunks import is_lazy
from pymc_lrm.data.observations import Data
from pymc_lrm.family.base import Family
from pymc_lrm.family.protocols import CanBeDegenerate, HasCountRows
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.laws.choice import spread_findings
from pymc_lrm.loss.estimate import ON_THE_BOUNDARY, TOLERATED_ERROR, PoorApproximation, Residual
from pymc_lrm.rewriter.terms import Term

PROBED_DRAWS = 200  # at which a posterior is checked


class _Settings(NamedTuple):
    """Where a posterior is found wanting."""

    unnormalisable_share: float = 0.02  # with PROBED_DRAWS, the least that is not down to a draw or two
    # Draws run away if going this much further from their mean would leave the model without a distribution.
    stretch: float = 4 / 3
    # A dispersion is on the boundary if its mean is under the first, and under the second times its standard
    # deviation. That ratio is 1.32 when the estimate is exactly 0, and falls to 1 as it goes beyond.
    small_dispersion: float = 0.2
    piled_up: float = 1.3
    few: int = 4  # entries of η, among which the largest error is not put down to chance
    stray_rows: float = 0.1  # the share of rows that may be so, as those at the far end of a covariate are
    most_rows: int = 300  # whose dispersions are looked at


_SETTINGS = _Settings()


def check_posterior(
    family: Family, data: Data, etas: Array, known: Sequence[str], residual: Residual | None
) -> list[str]:
    """The findings that are not ``known`` already. Exact draws have no ``residual``."""
    share = np.count_nonzero(family.is_unnormalisable(data, etas)) / len(etas)
    if share > _SETTINGS.unnormalisable_share:
        return [
            f"About {share:.0%} of the posterior lies where {type(family).__name__} cannot be normalised. "
            f"{family.divergence_advice}"
        ]
    findings: list[str] = []
    if ON_THE_BOUNDARY not in known and is_on_the_boundary(family, data, etas):
        findings.append(ON_THE_BOUNDARY)
    if isinstance(family, HasCountRows) and not (
        family.count_law.can_be_narrower and family.count_law.can_be_wider
    ):
        rows, counts, _ = family.modelled(data)
        findings += spread_findings(rows, counts, data.counts, etas)
    if isinstance(family, CanBeDegenerate):
        findings += family.degeneracy_findings(data, etas)
    is_known_to_be_poor = any(isinstance(finding, PoorApproximation) for finding in known)
    if residual is not None and not is_known_to_be_poor:
        findings += _expansion_findings(expansion_error(residual, etas))
    return findings


def check_term(draws: TermDraws, is_exact: bool) -> list[str]:
    """`check_posterior` of a term in a model, with any warning that its loss has held back."""
    record = draws.term.record
    loss = record.loss
    if not loss.is_quadratic:
        return []
    known = loss.diagnostics["warnings"]
    if is_exact:
        return check_posterior(record.family, record.data, draws.etas, known, None)
    deferred: list[str] = [loss.deferred_warning] if loss.deferred_warning else []
    residual = partial(loss.residual, [values.mean(axis=0) for values in draws.conditioning.values()])
    return deferred + check_posterior(record.family, record.data, draws.etas, known + deferred, residual)


def expansion_error(residual: Residual, etas: Array) -> float:
    """The most by which the mean or the width of an entry of η is off, in its own standard deviations.

    Adding a residual r to a log-density changes the mean of any f by Cov(f, r), to first order. Here r is
    taken to second order about the posterior's mean, and the covariances are over the draws.
    """
    mean = etas.mean(axis=0)
    if (found := residual(mean)) is None:
        return 0.0
    moves = etas - mean
    with np.errstate(all="ignore"):
        misses = moves @ found.gradient - 0.5 * np.sum((found.information @ moves.T).T * moves, axis=1)
    varies = np.ptp(etas, axis=0) > 0
    if not varies.any():
        return 0.0
    if not (np.isfinite(found.value) and np.isfinite(misses).all()):
        return math.inf
    scores = moves[:, varies] / moves[:, varies].std(axis=0)
    shifts = _covariances(scores, misses)
    precisions = 1 - _covariances(scores**2 - 1, misses)  # relative to the closed form's
    if precisions.min() <= 0:
        return math.inf
    return float(max(np.abs(shifts / precisions).max(), np.abs(precisions**-0.5 - 1).max()))


def _covariances(centred: Array, misses: Array) -> Array:
    """Of each column, less the noise that the largest of so many would have by chance."""
    products = centred * (misses - misses.mean())[:, None]
    noise = products.std(axis=0) * math.sqrt(
        2 * math.log(max(centred.shape[1] / _SETTINGS.few, 1)) / len(centred)
    )
    means = products.mean(axis=0)
    return np.sign(means) * np.maximum(np.abs(means) - noise, 0.0)


def _expansion_findings(error: float) -> list[str]:
    if error <= TOLERATED_ERROR:
        return []
    amount = f"about {error:.2g}" if error < 10 else "an unknown number of"
    return [
        PoorApproximation.of(
            "The prior has moved the posterior so far from the data's own estimate, or another part of the "
            f"model has, that the quadratic form is inaccurate there, by {amount} standard deviations."
        )
    ]


def is_on_the_boundary(family: Family, data: Data, etas: Array) -> bool:
    """Whether the draws of some count's dispersion pile up against 0."""
    dispersions = _dispersions(family, data, etas)
    means, spreads = dispersions.mean(axis=0), dispersions.std(axis=0)
    is_piled_up = means < np.minimum(_SETTINGS.small_dispersion, _SETTINGS.piled_up * spreads)
    return int(is_piled_up.sum()) > _SETTINGS.stray_rows * len(means)


def _dispersions(family: Family, data: Data, etas: Array) -> Array:
    """By draw: the one that all counts share, or else those of some rows."""
    if not isinstance(family, HasCountRows) or not family.count_law.has_a_widest:
        return etas[:, :0]
    if family.floors(data)[-1] == 0:
        return etas[:, -1:]
    if is_lazy(data.values):
        return etas[:, :0]
    rows = family.modelled(data).rows
    some = rows.take(np.arange(0, len(rows), 1 + len(rows) // _SETTINGS.most_rows))
    predictors = (some.design_of(1) @ etas.T).T + some.offset[len(some) : 2 * len(some)]
    return np.exp(predictors) if rows.links.log_dispersion else predictors


def warn_if_spoilt(draws: TermDraws, summary: str, used: Array | slice | None = slice(None)) -> None:
    """Name again what makes a summary doubtful. ``used`` are the entries of η that it reports on, if any."""
    record = draws.term.record
    if is_on_the_boundary(record.family, record.data, draws.etas[probed_draws(len(draws.etas))]):
        warn(
            f"The dispersion of {draws.term.name} is on the boundary at 0: the counts are more spread than "
            f'the model can be. So do not trust the intervals of {summary}. Try family="negative_binomial".'
        )
    if used is None:
        return
    separated = np.intersect1d(record.loss.separated, np.arange(record.layout.size)[used])
    if len(separated):
        names = listing(np.array(record.layout.names)[separated])
        warn(f"Separation: the data do not bound {names}, so what {summary} says of them rests on the prior.")


def runs_away(term: Term, etas: Array) -> bool:
    """Probed at evenly spaced draws, and at the extremes of each entry."""
    spaced = np.arange(len(etas))[probed_draws(len(etas))]
    probes = etas[np.concatenate([spaced, etas.argmin(axis=0), etas.argmax(axis=0)])]
    centre = etas[spaced].mean(axis=0)
    stretched = centre + _SETTINGS.stretch * (probes - centre)
    return bool(term.record.family.is_unnormalisable(term.record.data, stretched).any())


def probed_draws(size: int) -> slice:
    return slice(None, None, max(1, size // PROBED_DRAWS))
