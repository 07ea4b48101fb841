"""What a network's evidence needs: a model of independent ties, and a way to tell networks apart."""

from dataclasses import replace

import numpy as np

from pymc_lrm._common import NoExactPosteriorError
from pymc_lrm.data.fingerprints import Fingerprint, key_of_rows, scrambled
from pymc_lrm.family import pseudolikelihood
from pymc_lrm.family.dependence import IndependentSites
from pymc_lrm.likelihood.absolute import Anchor
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.models.networks.dyads import all_patterns
from pymc_lrm.models.networks.simulation import is_within_reach
from pymc_lrm.models.networks.space import Space


def independent_ties(space: Space) -> Anchor:
    """The maximum likelihood under the terms that leave the dyads independent."""
    is_own = np.array([term.depends_on == "nothing" for term in space.term_of])
    eta = np.zeros(len(is_own))
    log_likelihood = -np.log(2) * (space.dyads - len(space.hidden))
    if is_own.any():
        simpler = replace(space, terms=[term for term in space.terms if term.depends_on == "nothing"])
        patterns = all_patterns(simpler, space.observed, IndependentSites())
        eta[is_own] = locate(patterns, Prior()).eta
        log_likelihood = patterns.total(lambda table: pseudolikelihood.value(eta[is_own], table))
    if not is_within_reach(space, eta):
        raise NoExactPosteriorError(
            "Without its dependent terms, this formula gives networks far denser than the observed one, so "
            "its normaliser cannot be carried from theirs. Add the term edges."
        )
    return Anchor(eta, float(log_likelihood))


def fingerprint_of(space: Space) -> Fingerprint:
    """Its key is the same in any order of the nodes: each tie is known by the neighbourhoods of its ends."""
    ties = space.observed
    both_ways = ties if space.nodes.is_directed else np.vstack([ties, ties[:, ::-1]])
    colours = np.zeros(len(space.nodes), np.uint64)
    for _ in range(2):
        sums = np.zeros((2, len(colours)), np.uint64)
        for end in range(2):
            np.add.at(sums[end], both_ways[:, end], scrambled(colours[both_ways[:, 1 - end]]))
        colours = scrambled(scrambled(sums[0]) + sums[1])
    absent = space.dyads - len(space.hidden) - len(ties)
    return Fingerprint.of(np.arange(2), np.array([absent, len(ties)]), ties=key_of_rows(colours[both_ways]))
