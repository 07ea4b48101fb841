"""One call of ``lrm.sample``, which can be run with the terms' own losses or with others in their place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pytensor.graph import ancestors
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, Seed, generator, listing
from pymc_lrm._compat import PYMC_6, Result, group, loaded, make_result, set_group
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term, TermLoss
from pymc_lrm.sampling.chains import Schedule, Values, draw_block
from pymc_lrm.sampling.exact.chains import correct_block
from pymc_lrm.sampling.results.draws import flat_draws
from pymc_lrm.sampling.results.groups import add_term_data, data_groups
from pymc_lrm.sampling.results.labelling import Labeller
from pymc_lrm.sampling.steps import ACCEPTANCE
from pymc_lrm.symbolic.copying import Copy
from pymc_lrm.symbolic.numpy_density import direct_mode
from pymc_lrm.symbolic.reader import ModelReader

_PILOT = {"draws": 50, "tune": 200, "chains": 1, "progressbar": False, "compute_convergence_checks": False}


class Sampled(NamedTuple):
    result: Result
    values: Values  # of the free variables that were kept, with the chains end to end
    size: int
    reports: dict[str, dict[str, Any]]  # how the draws were corrected, by the name of each term

    def etas(self, term: Term, reader: ModelReader, picked: Any = slice(None)) -> Array | None:
        """None if ``var_names`` has left out a variable that η needs."""
        sources = reader.sources(term.eta)
        if not self.values.keys() >= sources:
            return None
        size = np.arange(self.size)[picked].size
        return reader.over_draws([term.eta], {v: self.values[v][picked] for v in sources}, size)[0]


class Job(Protocol):
    @property
    def analysis(self) -> Analysis: ...

    def run(self, seed: Seed, losses: Mapping[Term, TermLoss]) -> Sampled: ...


@dataclass(frozen=True)
class OwnJob:
    """For a model whose blocks hold every variable."""

    analysis: Analysis
    var_names: Sequence[str] | None
    schedule: Schedule
    checks_convergence: bool

    def run(self, seed: Seed, losses: Mapping[Term, TermLoss]) -> Sampled:
        reader = self.analysis.reader
        schedule = self.schedule
        wanted = wanted_variables(reader.model, self.var_names)
        rng = generator(seed)
        free: Values = {}
        reports: dict[str, dict[str, Any]] = {}
        for block in self.analysis.blocks:
            if losses.keys().isdisjoint(block.terms):
                free |= draw_block(block, rng, schedule)
            else:
                drawn, report = correct_block(block.with_losses(losses), rng, schedule)
                free |= drawn
                reports |= {term.name: report for term in block.terms}
        values = dict(free)
        if derived := [variable for variable in wanted if variable not in values]:
            values |= zip(derived, reader.over_draws(derived, free, schedule.size), strict=True)
        labeller = Labeller(reader.model)
        shape = schedule.chains, schedule.draws
        posterior = labeller.dataset(
            {v.name: values[v].reshape(*shape, *values[v].shape[1:]) for v in wanted}
        )
        result = make_result({"posterior": posterior, **data_groups(reader, self.analysis.terms, labeller)})
        if self.checks_convergence:
            log_warnings(run_convergence_checks(result, reader.model))
        return Sampled(result, free, schedule.size, reports)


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
        wanted = [variable.name for variable in wanted_variables(model, self.var_names)] if losses else None
        result = self._with_losses(generator(seed), losses) if losses else self.as_it_stands(seed)
        values, _, size = flat_draws(result, model.free_RVs, model)
        if wanted is not None:
            set_group(result, "posterior", group(result, "posterior")[wanted])
        add_term_data(result, reader, self.analysis.terms)
        return Sampled(result, values, size, {term.name: _report(result) for term in losses})

    def _with_losses(self, rng: np.random.Generator, losses: Mapping[Term, TermLoss]) -> Result:
        model = self.analysis.reader.model
        swaps = {term.potential: partial(_swap, term.with_loss(loss)) for term, loss in losses.items()}
        settings = {"model": Copy(model).build(swaps), "nuts_sampler": "pymc"}
        if not self.settings.get("backend"):
            settings["compile_kwargs"] = {"mode": direct_mode()}
        settings |= {key: value for key, value in self.settings.items() if value is not None}
        if starts := settings.get("initvals"):
            settings["initvals"] = (
                _by_name(starts) if isinstance(starts, Mapping) else list(map(_by_name, starts))
            )
        try:
            return pm.sample(random_seed=rng, **settings)
        except SamplingError:
            if starts:
                raise
        # The likelihood does not exist at PyMC's initial point, so start where the closed form lies.
        pilot = flat_draws(PyMCJob(self.analysis, None, _PILOT).as_it_stands(rng), model.free_RVs, model)
        middle = {v.name: np.sort(x, axis=0)[len(x) // 2] for v, x in pilot.values.items()}
        return pm.sample(random_seed=rng, **settings | {"initvals": middle, "init": "adapt_diag"})


def _swap(term: Term, copy: Copy) -> Variable:
    return pm.Potential(term.name, term.record.loss.marked(term.record, *map(copy, term.parameters)))


def _by_name(values: Mapping[Any, Any] | None) -> dict[str, Any]:
    return {getattr(key, "name", key): value for key, value in (values or {}).items()}


def _report(result: Result) -> dict[str, Any]:
    statistics = group(result, "sample_stats")
    corrected = ACCEPTANCE in statistics
    name = ACCEPTANCE if corrected else "acceptance_rate"
    return {
        "sampler": "Hamiltonian paths within pm.sample" if corrected else "pm.sample",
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
