"""Run a family's simulator on all cores, and keep what it says of T."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._progress import Progress
from pymc_lrm._threads import CORES, Crew
from pymc_lrm.families.capabilities import Tracer

CHAINS = 4  # whatever the number of cores, which so cannot change a result
MOST_WORK = 2e9  # site updates for one likelihood: about a minute
_LEAST_BURN = 5  # sweeps
_BURN_SHARE = 0.1
_CHUNK = 2e6  # site updates, or entries of statistics, between chances to interrupt


class Ensemble(NamedTuple):
    """The statistics that one chain saw at one η."""

    eta: Array
    mean: Array
    kept: Array  # some of them, evenly spaced


class Paired(NamedTuple):
    free: Ensemble
    seen: Ensemble  # given the observed sites; if that is all of them, it holds just the observed T


class Chains:
    """Each run goes on from the states that the last one left."""

    def __init__(self, tracer: Tracer, observed: Array | None, rng: np.random.Generator, shown: bool) -> None:
        self.tracer = tracer
        self.progress = Progress("Simulating the likelihood", shown)
        self.states: list[tuple[Any, Any]] = [(tracer.start, (tracer.clamped or tracer).start)] * CHAINS
        self.work = 0.0  # site updates so far
        self._observed = observed
        self._rngs = rng.spawn(CHAINS)

    def cost(self, ensembles: int, sweeps: int) -> float:
        """In site updates."""
        both = self.tracer.cost + (0 if self.tracer.clamped is None else self.tracer.clamped.cost)
        return float(ensembles * (sweeps + _burn(sweeps)) * both)

    def run(self, etas: Sequence[Array], sweeps: int, keep: int) -> list[Paired]:
        """The chains share out the η's, whose number is a multiple of theirs. ``keep`` is for each."""
        crew = Crew(CORES)
        self.work += self.cost(len(etas), sweeps)
        self.progress.expect(self.cost(len(etas), sweeps))

        def chain(k: int) -> tuple[tuple[Any, Any], list[Paired]]:
            free_state, seen_state = self.states[k]
            found = []
            for eta in etas[k::CHAINS]:
                job = _Job(eta, sweeps, keep, self._rngs[k], crew)
                free_state, free = self._ensemble(self.tracer, free_state, job)
                if self.tracer.clamped is not None:
                    seen_state, seen = self._ensemble(self.tracer.clamped, seen_state, job)
                else:
                    assert self._observed is not None
                    seen = Ensemble(eta, self._observed, self._observed[None])
                found.append(Paired(free, seen))
            return (free_state, seen_state), found

        results = crew.run(chain, range(CHAINS))
        self.states = [states for states, _ in results]
        return [results[k % CHAINS][1][k // CHAINS] for k in range(len(etas))]

    def _ensemble(self, tracer: Tracer, state: Any, job: "_Job") -> tuple[Any, Ensemble]:
        chunk = math.ceil(_CHUNK / max(tracer.cost, tracer.width * len(job.eta)))
        stride = math.ceil(job.sweeps * tracer.width / job.keep)
        while math.gcd(stride, tracer.width) > 1:  # it would always pick the same rows
            stride += 1
        total = np.zeros(len(job.eta))
        kept = []
        for start in (*range(-_burn(job.sweeps), 0, chunk), *range(0, job.sweeps, chunk)):
            job.crew.check()
            sweeps = min(chunk, -start if start < 0 else job.sweeps - start)
            state, statistics = tracer.run(state, job.eta, job.rng, sweeps)
            self.progress.advance(sweeps * tracer.cost)
            if start >= 0:
                total += statistics.sum(axis=0)
                kept.append(statistics[-start * tracer.width % stride :: stride].copy())
        return state, Ensemble(job.eta, total / (job.sweeps * tracer.width), np.concatenate(kept))


class _Job(NamedTuple):
    eta: Array
    sweeps: int
    keep: int
    rng: np.random.Generator
    crew: Crew


def _burn(sweeps: int) -> int:
    return _LEAST_BURN + int(_BURN_SHARE * sweeps)


def covariance_of(ensembles: Sequence[Ensemble]) -> Array:
    """Pooled, for ensembles at one η."""
    return np.atleast_2d(np.cov(np.concatenate([each.kept for each in ensembles]), rowvar=False))
