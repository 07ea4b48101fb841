"""The chain for a quadratic log-density whose precision is sparse, or whose prior has ties."""

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._densities import Quadratic
from pymc_lrm._linalg import is_sparse
from pymc_lrm.posterior.gibbs import Gibbs
from pymc_lrm.posterior.hierarchy import Hierarchy, State
from pymc_lrm.posterior.pooled.conditional import Conditionals
from pymc_lrm.posterior.pooled.kernel import QUARTER_TURN, PooledKernel, no_excess
from pymc_lrm.posterior.pooled.scales import ScaleProposal


def needs_pooling(prior: Hierarchy, quadratic: Quadratic) -> bool:
    """The compiled sweeps take neither a sparse precision nor ties."""
    return is_sparse(quadratic.precision) or len(prior.ties) > 0


def gibbs_for(prior: Hierarchy, quadratic: Quadratic) -> "Gibbs | PooledGibbs":
    return PooledGibbs(prior, quadratic) if needs_pooling(prior, quadratic) else Gibbs(prior)


class PooledGibbs:
    """Used as `Gibbs` is. The quadratic given here only shapes the proposals, so others may follow it."""

    def __init__(self, prior: Hierarchy, quadratic: Quadratic) -> None:
        self._prior = prior
        self._quadratic = quadratic
        self._proposal = ScaleProposal.found(Conditionals(prior, quadratic))

    def start(self, rng: np.random.Generator) -> State:
        """A dispersed starting point."""
        mode = self._proposal.mode
        noise = mode.centre + mode.along_walls(rng.standard_normal(len(mode.pull)))
        return State(mode.point(noise), mode.log_scales, np.ones(len(noise), bool))

    def draws(self, rng: np.random.Generator, size: int) -> State:
        """A short chain under the first quadratic."""
        precision, shift, _ = self._quadratic
        return self.run(rng, precision, shift, self._prior.odds, self.start(rng), size, 1)

    def run(
        self,
        rng: np.random.Generator,
        precision: Array,
        shift: Array,
        odds: Array,
        state: State,
        draws: int,
        thin: int,
    ) -> State:
        """Continue a chain. Its steps are nearly independent, so it needs no thinning."""
        conditionals = Conditionals(self._prior, Quadratic(precision, shift))
        kernel = PooledKernel(conditionals, self._proposal, no_excess)
        here = kernel.at(state.slab, state.log_scales)
        states = []
        with np.errstate(all="ignore"):
            for _ in range(draws):
                here, _ = kernel.step(rng, here, step_size=2 * QUARTER_TURN)
                states.append(here.state)
        return State.stacked(states)
