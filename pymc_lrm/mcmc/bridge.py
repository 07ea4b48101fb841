"""A normalising constant from draws of its density and of a proposal, by bridge sampling.

The bridge is the optimal one of Meng and Wong (1996), and its error is Frühwirth-Schnatter's (2004).
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array, NoExactPosteriorError
from pymc_lrm._densities import Estimated
from pymc_lrm.mcmc.convergence import worst_convergence


class _Settings(NamedTuple):
    aim: float = 0.04  # an error, above which more proposals are drawn
    growth: int = 4  # of their number, once
    # A bridge that leans this far in the log to either side must give the same integral, ...
    lean: float = 1.5
    most_disagreement: float = 8.0  # ... within this many errors,
    harmless: float = 0.1  # ... or this much


_SETTINGS = _Settings()


class Bridged(NamedTuple):
    integral: Estimated  # its log
    is_consistent: bool  # False if the draws do not seem to come from the density


def bridge(at_draws: Array, at_proposals: Callable[[int], Array]) -> Bridged:
    """Both are logs of the density over the proposal's: by chain and draw, and for so many new proposals."""
    if not np.isfinite(at_draws).all():
        raise NoExactPosteriorError("Some of the draws lie where this model's posterior has no density.")
    proposed = at_proposals(at_draws.size)
    found = _optimal(at_draws, proposed)
    if found.error > _SETTINGS.aim:
        proposed = np.append(proposed, at_proposals((_SETTINGS.growth - 1) * at_draws.size))
        found = _optimal(at_draws, proposed)

    leaning = [_estimate(at_draws, proposed, found.value + side * _SETTINGS.lean) for side in (-1, 1)]
    allowed = _SETTINGS.most_disagreement * found.error + _SETTINGS.harmless
    return Bridged(found, bool(np.ptp(leaning) <= allowed))


def _log_terms(at_draws: Array, proposed: Array, middle: float) -> Iterable[Array]:
    """What is averaged over the proposals, and over the draws, by a bridge that is centred on ``middle``."""
    return scipy.special.log_expit(proposed - middle), scipy.special.log_expit(middle - at_draws)


def _estimate(at_draws: Array, proposed: Array, middle: float) -> float:
    above, below = (_log_mean(terms) for terms in _log_terms(at_draws, proposed, middle))
    return middle + above - below


def _log_mean(logs: Array) -> float:
    peak = logs.max()
    return float(peak + np.log(np.exp(logs - peak).mean()))


def _optimal(at_draws: Array, proposed: Array) -> Estimated:
    is_possible = np.isfinite(proposed)
    if not is_possible.any():
        raise NoExactPosteriorError("No proposal fell where the posterior has a density.")
    effective = _effective_size(at_draws)
    log_odds = math.log(len(proposed) / effective)

    def excess(log_integral: float) -> float:
        return _estimate(at_draws, proposed, log_integral + log_odds) - log_integral

    seen = np.append(at_draws, proposed[is_possible])
    margin = math.log(len(proposed)) + abs(log_odds) + 10
    value = scipy.optimize.brentq(excess, seen.min() - margin, seen.max() + margin, xtol=1e-6)

    above, below = (np.exp(x - _log_mean(x)) for x in _log_terms(at_draws, proposed, value + log_odds))
    error = math.sqrt(above.var() / len(above) + below.var() / _effective_size(below))
    # Where the two do not overlap at all, that formula stops growing.
    return Estimated(value, max(error, (at_draws.min() - proposed.max()) / 2))


def _effective_size(values: Array) -> float:
    return min(worst_convergence([values]).ess or values.size, values.size)
