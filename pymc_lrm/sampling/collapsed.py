"""Move the variables that a block is conditioned on, with the block's coefficients carried along.

Alternating between a Gaussian block and NUTS crawls when the two are correlated, as an intercept and an
autoregression are. Here the coefficients keep their place relative to their conditional mean and covariance, which
for a Gaussian is the same as integrating them out.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import scipy

from pymc_lrm._common import Array
from pymc_lrm._linalg import cholesky, solve
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.rewriter.block import Block
from pymc_lrm.symbolic.reader import ModelReader

Point = dict[str, Array]
_MOST_COORDINATES = 3  # in one step; NUTS moves them all anyway
_MOST_TRIALS = 60


@dataclass(frozen=True)
class Conditional:
    """The live coefficients' Gaussian at one point, and the point's marginal log-density."""

    mean: Array
    root: Array
    log_density: float


class CollapsedMove:
    """Slice sampling, one coordinate at a time, with widths that adapt while tuning."""

    def __init__(self, block: Block, reader: ModelReader, point: Point, compile_kwargs: dict) -> None:
        model, self._block = reader.model, block
        sources = reader.ordered(reader.all_sources(block.givens))
        own = {*block.structure.variables, *block.structure.tilts, *(term.potential for term in block.terms)}
        moving = reader.with_followers(sources)
        others = [factor for factor in (*model.basic_RVs, *model.potentials) if factor not in own]
        factors = [factor for factor in others if reader.feeding(factor) & moving]
        outputs = [model.logp(factors), *model.replace_rvs_by_values(block.givens)]
        self._names = [value.name for value in model.value_vars]
        self._function = pm.pytensorf.compile(
            model.value_vars, outputs, on_unused_input="ignore", **compile_kwargs
        )
        continuous = [
            model.rvs_to_values[source].name for source in sources if source.dtype.startswith("float")
        ]
        self._coordinates = [(name, k) for name in continuous for k in range(np.size(point[name]))]
        self.size = len(self._coordinates)

    def givens(self, point: Point) -> list[Array]:
        return self._function(*(point[name] for name in self._names))[1:]

    def _conditional(self, point: Point, state: State, atoms: Array) -> Conditional | None:
        rest, *givens = self._function(*(point[name] for name in self._names))
        structure, live = self._block.structure, state.included
        atoms = structure.with_givens(atoms, givens)
        with np.errstate(all="ignore"):
            if not (np.isfinite(rest) and np.isfinite(atoms).all() and structure.scales_are_positive(atoms)):
                return None
            precision, shift, constant = self._block.quadratic(givens)
            own_precision, own_shift = structure.prior.conditional(state)
            try:
                root = cholesky((precision + np.diag(own_precision))[live][:, live])
            except np.linalg.LinAlgError:
                return None
            mean = solve(root, (shift + own_shift)[live])
            marginal = constant + 0.5 * mean @ (shift + own_shift)[live] - np.log(root.diagonal()).sum()
        return Conditional(mean, root, rest + marginal + structure.prior.log_inclusion(atoms))

    def __call__(
        self, rng: np.random.Generator, point: Point, state: State, atoms: Array, widths: Array, tune: bool
    ) -> tuple[Point, State]:
        current = self._conditional(point, state, atoms) if self._coordinates else None
        if current is None:
            return point, state
        live, prior, slab = state.included, self._block.prior, state.slab.copy()
        whitened = current.root.T @ (slab[live] - current.mean)
        for coordinate in rng.permutation(len(self._coordinates))[:_MOST_COORDINATES]:
            # An occasional wide bracket reaches the tails, which a width tuned in the bulk does not.
            stretch = 5.0 if not tune and rng.random() < 0.5 else 1.0
            (name, entry), width = self._coordinates[coordinate], stretch * widths[coordinate]
            level, left = current.log_density - rng.standard_exponential(), -width * rng.random()
            right = left + width
            for _ in range(_MOST_TRIALS):
                step, value = rng.uniform(left, right), np.array(point[name])
                value.flat[entry] += step
                trial = self._conditional(point | {name: value}, state, atoms)
                if trial is not None and trial.log_density > level:
                    theta = trial.mean + _unwhiten(trial.root, whitened)
                    if np.all((theta >= prior.lower[live]) & (theta <= prior.upper[live])):
                        point, current, slab[live] = point | {name: value}, trial, theta
                        break
                left, right = (step, right) if step < 0 else (left, step)
            if tune:
                widths[coordinate] += 0.1 * (10 * abs(step) - width)
        return point, state._replace(slab=slab)


def _unwhiten(root: Array, whitened: Array) -> Array:
    return scipy.linalg.lapack.dtrtrs(root, whitened, lower=True, trans=True)[0] if len(root) else whitened
