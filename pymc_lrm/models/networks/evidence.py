"""What a network's evidence needs: a model of independent ties, and a way to tell networks apart."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_lrm._common import Array, NoExactPosteriorError
from pymc_lrm.data.fingerprints import Fingerprint, key_of_rows, scrambled
from pymc_lrm.family import pseudolikelihood
from pymc_lrm.family.dependence import IndependentSites
from pymc_lrm.likelihood.absolute import AbsoluteLikelihood, Anchor
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.models.networks.blocks import Blocks
from pymc_lrm.models.networks.constraints import Bounds
from pymc_lrm.models.networks.degeneracy import log_choose
from pymc_lrm.models.networks.dyads import all_patterns
from pymc_lrm.models.networks.simulation import is_within_reach, natural, tracer
from pymc_lrm.models.networks.space import NEVER, Part, Space
from pymc_lrm.models.networks.terms.attributes import edges

_FAR = 7.0  # beyond the log of the ways to break a constraint, a penalty that leaves them no mass


def independent_ties(space: Space, parameters: Array, rng: np.random.Generator) -> Anchor:
    """Where log Z is known: the best independent dyads, or else all networks alike that keep what is held.

    Those are counted for a number of ties, and for degrees on one side. Any other constraint, and any offset
    that is left, is brought in as a penalty along a path of its own.
    """
    count_varies = not space.fixes_tie_count
    independent = [part for part in space.parts if count_varies and part.term.depends_on == "nothing"]
    penalties = [
        part for part in space.parts if part.offset is not None and not any(part is x for x in independent)
    ]
    reference = replace(space, parts=independent, holds="" if count_varies else space.holds)
    if space.holds == "degrees":
        degrees = np.array(space.degrees(space.observed))
        penalties.append(Part(Bounds(degrees, degrees).term(space.nodes), offset=np.array([NEVER])))
        has_two_ends = space.nodes.is_directed or space.nodes.modes is not None
        reference = replace(reference, holds="out" if has_two_ends else "edges")
    anchor = _best_independent(reference) if count_varies else Anchor(np.empty(0), -_log_count(reference))
    if penalties:
        anchor = _with_offsets(reference, penalties, anchor, rng)

    named = space.coefficients
    eta = np.r_[np.zeros(len(named.labels)), parameters[len(named.labels) :]]
    eta[[k for k, term in enumerate(named.term_of) if count_varies and term.depends_on == "nothing"]] = (
        anchor.eta
    )
    if not is_within_reach(space, natural(space, eta)):
        raise NoExactPosteriorError(
            "Without its dependent terms, this formula gives networks far denser than the observed one, so "
            "its normaliser cannot be carried from theirs. Add the term edges."
        )
    return anchor._replace(eta=eta)


def _best_independent(space: Space) -> Anchor:
    """A term without an effect stands in where there is none."""
    size = len(space.labels)
    filled = space if size else replace(space, parts=[Part(edges(space.nodes)), *space.parts])
    patterns = all_patterns(filled, space.observed, IndependentSites())
    eta = locate(patterns, Prior()).eta if size else np.zeros(1)
    return Anchor(eta[:size], float(patterns.total(lambda table: pseudolikelihood.value(eta, table))))


def _log_count(space: Space) -> float:
    """Of the networks with the observed number of ties, out-degrees or in-degrees."""
    if space.holds == "edges":
        return log_choose(space.dyads, len(space.observed))
    end = ["out", "in"].index(space.holds)
    choices = space.blocks.choices()[end]
    degrees = np.bincount(space.observed[:, end], minlength=len(choices))
    return sum(map(log_choose, choices.tolist(), degrees.tolist()))


def _with_offsets(space: Space, offsets: Sequence[Part], anchor: Anchor, rng: np.random.Generator) -> Anchor:
    """Their coefficients go from 0 to their values, or for −∞ far enough."""
    estimated = [part for part in space.parts if part.offset is None]
    freed = [part._replace(offset=None) for part in offsets]
    relaxed = replace(space, parts=[*estimated, *freed, *space.parts[len(estimated) :]])
    values = np.concatenate([part.offset for part in offsets])
    sample = space.blocks.dyads_at(rng.integers(space.dyads, size=5000))
    changes = np.abs(relaxed.toggles(relaxed.holding(space.observed)[0], sample).changes[:, -len(values) :])
    units = np.min(changes, axis=0, where=changes > 1e-9, initial=1.0)
    far = -(_FAR + math.log(len(space.observed) + len(space.nodes))) / units
    start, end = (np.r_[anchor.eta, own] for own in (0 * values, np.where(values == NEVER, far, values)))

    data_chain = tracer(relaxed, space.observed)
    observed = relaxed.statistics(space.observed) if data_chain.clamped is None else None
    found = AbsoluteLikelihood(data_chain, observed, rng, False).at(end, anchor._replace(eta=start))
    return Anchor(anchor.eta, *found.value)


def fingerprint_of(space: Space) -> Fingerprint:
    """Dyads that blocks forbid count as absent ties, but a model is conditional on what it holds."""
    every = Blocks.of(space.nodes.networks, space.nodes.modes, space.nodes.is_directed)
    counts = np.array([every.dyads - len(space.hidden) - len(space.observed), len(space.observed)])
    held = ["", "edges", "out", "in", "degrees"].index(space.holds.replace("bounds", ""))
    keys = {"ties": _key_of(space, space.observed), "held_statistics": held}
    if space.nodes.earlier:
        keys["earlier_waves"] = _key_of(space, space.earlier)
    return Fingerprint.of(np.arange(2), counts, **keys)


def _key_of(space: Space, ties: Array) -> int:
    """The same in any order of the nodes: each tie is known by the neighbourhoods of its ends."""
    both_ways = ties if space.nodes.is_directed else np.vstack([ties, ties[:, ::-1]])
    colours = np.zeros(len(space.nodes), np.uint64)
    for _ in range(2):
        sums = np.zeros((2, len(colours)), np.uint64)
        for end in range(2):
            np.add.at(sums[end], both_ways[:, end], scrambled(colours[both_ways[:, 1 - end]]))
        colours = scrambled(scrambled(sums[0]) + sums[1])
    return key_of_rows(colours[both_ways])
