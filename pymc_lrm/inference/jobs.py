"""One call of ``lrm.sample``, which can be run with the terms' own losses or with others in their place."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pytensor.graph import ancestors
from pytensor.graph.basic import Variable

from pymc_lrm._common import Seed, generator, listing, logger
from pymc_lrm._compat import PYMC_6, Result, group, has_group, loaded, make_result, set_group
from pymc_lrm.distributions.numpy_density import direct_mode
from pymc_lrm.inference.block_draws import Values, draw_block
from pymc_lrm.inference.checks import check_term, probed_draws
from pymc_lrm.inference.exact.run import ExactRun, sample_block
from pymc_lrm.inference.results.draws import FlatDraws, TermDraws, flat_draws
from pymc_lrm.inference.results.groups import add_term_data, data_groups
from pymc_lrm.inference.results.labelling import Labeller
from pymc_lrm.inference.results.statistics import add_step_statistics, joined, warn_as_pymc_does
from pymc_lrm.mcmc.chains import Schedule
from pymc_lrm.mcmc.convergence import LEAST_DRAWS, worst_convergence
from pymc_lrm.rewriter.block import Block
from pymc_lrm.rewriter.graph.copying import Copy
from pymc_lrm.rewriter.graph.reader import ModelReader
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term, TermLoss

_PILOT_DRAWS = 200
_PILOT = {"draws": 50, "tune": 200, "chains": 1, "progressbar": False, "compute_convergence_checks": False}

IS_CHECKED_BY_THE_CALLER = ContextVar("is_checked_by_the_caller", default=False)


@contextmanager
def checked_by_the_caller() -> Iterator[None]:
    """Within it ``pm.sample`` leaves its result unchecked, since that may yet be replaced."""
    token = IS_CHECKED_BY_THE_CALLER.set(True)
    try:
        yield
    finally:
        IS_CHECKED_BY_THE_CALLER.reset(token)


class Sampled(NamedTuple):
    result: Result
    values: Values  # of at least the free variables that terms need, with the chains end to end
    size: int
    reports: dict[str, dict[str, Any]]  # how the draws were corrected, by the name of each term
    check_convergence: Callable[[], None] = lambda: None  # for the draws that are returned

    def of_term(self, term: Term, reader: ModelReader, picked: slice = slice(None)) -> TermDraws:
        """As one chain."""
        values = {variable: draws[picked] for variable, draws in self.values.items()}
        return TermDraws.of(term, reader, FlatDraws(values, 1, len(range(self.size)[picked])))

    def findings(self, term: Term, reader: ModelReader, is_exact: bool) -> list[str]:
        return check_term(self.of_term(term, reader, probed_draws(self.size)), is_exact)


@dataclass(frozen=True)
class OwnJob:
    """For a model whose blocks hold every variable."""

    analysis: Analysis
    var_names: Sequence[str] | None
    schedule: Schedule
    checks_convergence: bool | None  # None checks the Markov chains, quickly; True is all of PyMC's checks

    def run(self, seed: Seed, losses: Mapping[Term, TermLoss]) -> Sampled:
        reader = self.analysis.reader
        schedule = self.schedule
        wanted = wanted_variables(reader.model, self.var_names)
        rng = generator(seed)
        free: Values = {}
        runs = {}
        for block in self.analysis.blocks:
            if losses.keys().isdisjoint(block.terms):
                free |= draw_block(block, rng, schedule)
            else:
                runs[block] = sample_block(block.with_losses(losses), rng, schedule)
                free |= runs[block].values
        values = dict(free)
        if derived := [variable for variable in wanted if variable not in values]:
            values |= zip(derived, reader.over_draws(derived, free, schedule.size), strict=True)
        labeller = Labeller(reader.model)
        arrays = schedule.by_chain(values[variable] for variable in wanted)
        groups = {"posterior": labeller.dataset({v.name: x for v, x in zip(wanted, arrays, strict=True)})}
        if runs:
            groups["sample_stats"] = labeller.dataset(joined([run.statistics for run in runs.values()]))
        result = make_result(groups | data_groups(reader, self.analysis.terms, labeller))
        reports = {term.name: run.report for block, run in runs.items() for term in block.terms}
        return Sampled(result, free, schedule.size, reports, partial(self._check, result, free, runs))

    def _check(self, result: Result, free: Values, runs: Mapping[Block, ExactRun]) -> None:
        schedule = self.schedule
        if self.checks_convergence:
            log_warnings(run_convergence_checks(result, self.analysis.reader.model))
        if self.checks_convergence is not None:
            return
        convergences = [run.convergence for run in runs.values() if run.convergence]
        for block in self.analysis.blocks:
            if block not in runs and not block.draws_independently and schedule.draws >= LEAST_DRAWS:
                draws = schedule.by_chain(free[variable] for variable in block.structure.variables)
                convergences.append(worst_convergence(draws, schedule.cores))
        warn_as_pymc_does(convergences, group(result, "sample_stats")["diverging"].values if runs else None)


@dataclass(frozen=True)
class PyMCJob:
    """For any other model. ``pm.sample`` picks a step of this package for each block."""

    analysis: Analysis
    var_names: Sequence[str] | None
    settings: Mapping[str, Any]

    def as_it_stands(self, seed: Seed) -> Any:
        model = self.analysis.reader.model
        defaults = {"nuts_sampler": "pymc"} if PYMC_6 and _calls_an_optimiser(model) else {}
        return pm.sample(
            model=model, random_seed=seed, var_names=self.var_names, **defaults | dict(self.settings)
        )

    def run(self, seed: Seed, losses: Mapping[Term, TermLoss]) -> Sampled:
        reader = self.analysis.reader
        model = reader.model
        wanted = [variable.name for variable in wanted_variables(model, self.var_names)]
        with checked_by_the_caller():
            if losses:
                result, rerun = self._with_losses(generator(seed), losses)
            else:
                result, rerun = self._with_what_terms_need().as_it_stands(seed), ""
        add_step_statistics(result)
        values, _, size = flat_draws(result, model.free_RVs, model)
        if losses or self.var_names is not None:
            set_group(result, "posterior", group(result, "posterior")[wanted])
        add_term_data(result, reader, self.analysis.terms)
        reports = {term.name: _report(result) | {"rerun": rerun} for term in losses}
        return Sampled(result, values, size, reports, partial(self._check, result))

    def _with_what_terms_need(self) -> "PyMCJob":
        """``var_names`` only picks what is stored, so it must hide nothing from the checks."""
        if self.var_names is None:
            return self
        needed = self.analysis.reader.all_sources(x for term in self.analysis.terms for x in term.parameters)
        return replace(
            self, var_names=list(dict.fromkeys([*self.var_names, *sorted(v.name for v in needed)]))
        )

    def _check(self, result: Result) -> None:
        """PyMC has made its own checks, but has not seen our steps' divergences."""
        if self.settings.get("compute_convergence_checks", True) and has_group(result, "sample_stats"):
            statistics = group(result, "sample_stats")
            if "lrm_diverging" in statistics:
                warn_as_pymc_does([], statistics["lrm_diverging"].values)

    def _with_losses(self, rng: np.random.Generator, losses: Mapping[Term, TermLoss]) -> tuple[Result, str]:
        """With the reason, if it had to start twice."""
        model = self.analysis.reader.model
        swaps = {term.potential: partial(_swap, term.with_loss(loss)) for term, loss in losses.items()}
        settings = {"model": Copy(model).build(swaps), "nuts_sampler": "pymc"}
        if not self.settings.get("backend"):
            settings["compile_kwargs"] = {"mode": direct_mode()}
        settings |= {key: value for key, value in self.settings.items() if value is not None}
        starts = settings.get("initvals")
        if isinstance(starts, Mapping):
            settings["initvals"] = _by_name(starts)
        elif starts:
            settings["initvals"] = list(map(_by_name, starts))
        try:
            return pm.sample(random_seed=rng, **settings), ""
        except SamplingError:
            if starts:
                raise
        rerun = (
            "The likelihood does not exist at PyMC's initial point, so the chains start at the closed form."
        )
        logger.warning(rerun)
        pilot = flat_draws(PyMCJob(self.analysis, None, _PILOT).as_it_stands(rng), model.free_RVs, model)
        middle = {v.name: np.sort(x, axis=0)[len(x) // 2] for v, x in pilot.values.items()}
        return pm.sample(random_seed=rng, **settings | {"initvals": middle, "init": "adapt_diag"}), rerun


@dataclass(frozen=True)
class FinishedJob:
    """Exact draws that were made before, for a caller who needs the likelihoods as well."""

    analysis: Analysis
    result: Result

    def run(self, seed: Seed, losses: Mapping[Term, TermLoss]) -> Sampled:
        model = self.analysis.reader.model
        values, _, size = flat_draws(self.result, model.free_RVs, model)
        return Sampled(self.result, values, size, {})


Job: TypeAlias = OwnJob | PyMCJob | FinishedJob


def pilot_run(analysis: Analysis) -> Sampled:
    """A short run on the terms as they stand."""
    if analysis.is_self_contained:
        return OwnJob(analysis, None, Schedule(_PILOT_DRAWS, None), False).run(0, {})
    return PyMCJob(analysis, None, _PILOT | {"draws": _PILOT_DRAWS}).run(0, {})


def _swap(term: Term, copy: Copy) -> Variable:
    return pm.Potential(term.name, term.record.loss.marked(term.record, *map(copy, term.parameters)))


def _by_name(values: Mapping[Any, Any] | None) -> dict[str, Any]:
    return {getattr(key, "name", key): value for key, value in (values or {}).items()}


def _report(result: Result) -> dict[str, Any]:
    statistics = group(result, "sample_stats")
    corrected = "lrm_acceptance" in statistics
    name = "lrm_acceptance" if corrected else "acceptance_rate"
    return {
        "sampler": "Hamiltonian Monte Carlo within pm.sample" if corrected else "pm.sample",
        "acceptance": float(statistics[name].mean()) if name in statistics else np.nan,
        "warnings": [],
    }


def _calls_an_optimiser(model: pm.Model) -> bool:
    """PyTensor's root finders and minimisers share their storage, so nutpie's threads crash on them."""
    kinds = loaded("pytensor.tensor.optimize", "ScipyWrapperOp")
    variables = ancestors([*model.basic_RVs, *model.potentials]) if kinds else ()
    return any(variable.owner and isinstance(variable.owner.op, kinds) for variable in variables)


def wanted_variables(model: pm.Model, var_names: Sequence[str] | None) -> list[Variable]:
    known = {variable.name: variable for variable in (*model.free_RVs, *model.deterministics)}
    if unknown := set(var_names or ()) - known.keys():
        raise ValueError(f"var_names has {listing(sorted(unknown))}, but the model has {listing(known)}.")
    return [variable for name, variable in known.items() if var_names is None or name in var_names]
