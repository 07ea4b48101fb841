"""The best model of independent sites within a family, whose likelihood is its pseudo-likelihood."""

import numpy as np

from pymc_lrm._common import Array, NoExactPosteriorError
from pymc_lrm.data.observations import Data
from pymc_lrm.family.base import Family
from pymc_lrm.family.finite_sites import FiniteSites
from pymc_lrm.family.patterns import Patterns, require_in_memory
from pymc_lrm.family.protocols import HasIndependenceModel, Imputable
from pymc_lrm.family.sites import Sites
from pymc_lrm.likelihood.absolute import Anchor
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.quadratic import Prior

_NEGLIGIBLE = 1e-9  # a probability at the end of a window of counts


def independence_model(family: Family, data: Data, eta: Array, rng: np.random.Generator) -> Anchor:
    """Raises `NoExactPosteriorError` if the family has none."""
    if isinstance(family, HasIndependenceModel):
        return family.independence_model(data, eta, rng)
    if data.missing is None:
        patterns = require_in_memory(family.patterns(data), "a path", NoExactPosteriorError)
        counts = [patterns.counts] * len(patterns.blocks)
    elif isinstance(family, Imputable):
        patterns = family.each_row(data)
        counts = [patterns.counts * ~missing for missing in data.missing.T]
    else:
        raise NoExactPosteriorError(f"{family!r} has no known normaliser where some sites are unobserved.")

    start = np.zeros(patterns.size)
    if (is_own := _own_entries(patterns)).any():
        start = locate(patterns, Prior(offset=start, basis=np.eye(patterns.size)[:, is_own])).eta
    if not all(_stands_alone(sites, start) for sites in patterns.blocks):
        raise NoExactPosteriorError(
            f"No parameters were found at which the sites of {family!r} are independent, so its normaliser "
            "cannot be carried from a known one. Put any dependence into the statistics, not into log_base."
        )
    each = (
        own @ sites.log_probability(start[sites.columns])
        for own, sites in zip(counts, patterns.blocks, strict=True)
    )
    return Anchor(start, float(sum(each)))


def _own_entries(patterns: Patterns) -> Array:
    """The entries of η whose effect on a site does not depend on the other sites."""
    uses = np.bincount(np.concatenate([sites.columns for sites in patterns.blocks]), minlength=patterns.size)
    is_own = uses > 0
    for sites in patterns.blocks:
        if isinstance(sites, FiniteSites):
            is_own[sites.columns] &= _is_the_same_everywhere(sites.statistics)
        else:
            is_own[sites.columns] &= uses[sites.columns] == 1
    return is_own


def _is_the_same_everywhere(table: Array) -> Array:
    """Whether the differences between the states are, in a table by pattern and state."""
    differences = table - table[:, :1]
    return np.isclose(differences, differences[0]).all(axis=(0, 1))


def _stands_alone(sites: Sites, eta: Array) -> bool:
    if (
        isinstance(sites, FiniteSites)
        and sites.log_base is not None
        and not _is_the_same_everywhere(sites.log_base)
    ):
        return False
    return sites.edge_probability(eta[sites.columns]) < _NEGLIGIBLE
