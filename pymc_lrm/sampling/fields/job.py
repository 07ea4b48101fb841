"""``lrm.sample`` on a model with latent fields: in a loop of its own if it can, and else by ``pm.sample``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymc.distributions.distribution import support_point
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, Seed, generator, warn
from pymc_lrm._compat import Result, extend_group, group, make_result, set_group
from pymc_lrm._progress import Progress
from pymc_lrm.loss.likelihood.loss import error_findings
from pymc_lrm.posterior.corrected.sampler import Batches
from pymc_lrm.posterior.fields.tallies import count_labels
from pymc_lrm.rewriter.fields.block import FieldBlock
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term, TermLoss
from pymc_lrm.sampling.chains import Values, run_on_threads
from pymc_lrm.sampling.fields import labels
from pymc_lrm.sampling.fields.chain import FieldChain, FieldKernel, checked_labels
from pymc_lrm.sampling.fields.step import classes_key, error_key
from pymc_lrm.sampling.job import OwnJob, PyMCJob, Sampled, wanted_variables
from pymc_lrm.sampling.results.groups import annotate, data_groups
from pymc_lrm.sampling.results.labelling import Labeller
from pymc_lrm.symbolic.evaluator import Evaluator

_TUNE = 500
_BATCH_UPDATES = 2e6  # of sites, between updates of the progress bar and chances to interrupt


def _kept(analysis: Analysis, var_names: Sequence[str] | None, draws: int) -> list[Variable]:
    """What is named is kept, however large."""
    fields = [block.field for block in analysis.fields]
    wanted = wanted_variables(analysis.reader.model, var_names)
    return [v for v in wanted if var_names or not labels.too_large(analysis.reader, v, fields, draws)]


def _no_counts(block: FieldBlock) -> Array:
    return np.zeros((block.sites, block.record.classes), np.int32)


class _Summary(NamedTuple):
    """Of one chain of one field."""

    counts: Array  # of each class at each site
    error: float  # NaN if the draws were too few to tell


@dataclass(frozen=True)
class OwnFieldJob(OwnJob):
    """For a model whose one field's block holds every variable."""

    def run(self, seed: Seed, losses: Mapping[Term, TermLoss]) -> Sampled:
        reader = self.analysis.reader
        schedule = self.schedule
        (block,) = self.analysis.fields
        kernel = FieldKernel(block, {})
        kept = _kept(self.analysis, self.var_names, schedule.size)
        tune = _TUNE if schedule.tune is None else schedule.tune
        chain = partial(self._chain, kernel, kept, Evaluator(reader, kept), tune)
        progress = Progress(f"Sampling {block.field.name}, {schedule.chains} chains", schedule.progressbar)
        batch = int(np.clip(_BATCH_UPDATES / block.sites, 1, 100))
        runs = run_on_threads(chain, generator(seed), schedule, progress, tune + schedule.draws, batch)

        labeller = Labeller(reader.model)
        posterior = labeller.dataset({v.name: np.stack([draws.pop(v) for draws, _ in runs]) for v in kept})
        result = make_result({"posterior": posterior, **data_groups(reader, [], labeller)})
        annotate(result, {f"{block.field.name}_sweeps": kernel.pace.sweeps * kernel.pace.rounds})
        _finish(result, self.analysis, [[summary for _, summary in runs]], self.checks_convergence)
        return Sampled(result, {}, schedule.size, {})

    def _chain(
        self,
        kernel: FieldKernel,
        kept: list[Variable],
        derive: Evaluator,
        tune: int,
        rng: np.random.Generator,
        given: Values,
        batches: Batches,
    ) -> tuple[Values, _Summary]:
        block = kernel.block
        length = self.schedule.draws
        kinds = {v: "int8" if v is block.field else v.dtype for v in kept}
        draws = {v: np.empty((length, *block.reader.shape(v)), kind) for v, kind in kinds.items()}
        counts = _no_counts(block)
        values = self._start(block, given)
        chain = FieldChain(kernel, rng)
        steps = (step for size in batches(tune + length) for step in range(size))
        for draw, _ in enumerate(steps, -tune):
            chain.step(values, is_tuning=draw < 0)
            if draw >= 0:
                count_labels(values[block.field].reshape(-1), counts)
                for store, value in zip(draws.values(), derive(values), strict=True):
                    store[draw] = value
        return draws, _Summary(counts, chain.error())

    def _start(self, block: FieldBlock, given: Values) -> Values:
        reader = block.reader
        values = {block.field: np.zeros(block.record.shape)}
        for variable in reader.ordered(reader.free - {block.field, *block.leaves}):
            values[variable] = 1.0 * Evaluator(reader, [support_point(variable)])(values)[0]
        values |= {v: np.array(np.broadcast_to(x, reader.shape(v))) for v, x in given.items()}
        return values | {block.field: checked_labels(block, values[block.field])}


@dataclass(frozen=True)
class PyMCFieldJob(PyMCJob):
    """The labels are counted as they arrive, so that their draws need not be kept."""

    def run(self, seed: Seed, losses: Mapping[Term, TermLoss]) -> Sampled:
        settings = self.settings
        blocks = self.analysis.fields
        counts = [[_no_counts(block) for _ in range(settings["chains"])] for block in blocks]
        theirs: Callable[..., None] | None = settings.get("callback")

        def callback(trace: Any, draw: Any) -> None:
            for block, own in () if draw.tuning else zip(blocks, counts, strict=True):
                count_labels(np.ravel(draw.point[block.field.name]).astype(np.int32), own[draw.chain])
            if theirs is not None:
                theirs(trace=trace, draw=draw)

        kept = _kept(self.analysis, self.var_names, settings["chains"] * settings["draws"])
        changed = {**settings, "callback": callback, "compute_convergence_checks": False}
        sampled = PyMCJob(self.analysis, [variable.name for variable in kept], changed).run(seed, losses)
        statistics = group(sampled.result, "sample_stats")
        errors = [statistics[error_key(block.field.name)].values[:, -1] for block in blocks]
        summaries = [list(map(_Summary, *own)) for own in zip(counts, errors, strict=True)]
        _finish(sampled.result, self.analysis, summaries, settings.get("compute_convergence_checks", True))
        return sampled


def _finish(result: Result, analysis: Analysis, summaries: list[list[_Summary]], checks: bool) -> None:
    """Narrow the labels or add their probabilities, and say what is wrong."""
    model = analysis.reader.model
    posterior = group(result, "posterior")
    for block, chains in zip(analysis.fields, summaries, strict=True):
        name = block.field.name
        counts = np.array([chain.counts for chain in chains], np.float32)
        shares = (counts / counts[0, 0].sum()).reshape(len(chains), *block.record.shape, -1)
        if name in posterior:
            posterior[name] = posterior[name].astype(np.int8, copy=False)
        else:
            extend_group(result, labels.GROUP, labels.probabilities_dataset(Labeller(model), name, shares))
        error = max(chain.error for chain in chains)
        findings = labels.switching_findings(name, shares) + error_findings(error)
        for finding in findings:
            warn(finding)
        errors = (
            {}
            if block.record.normaliser is None
            else dict.fromkeys([error_key(name), "monte_carlo_error"], error)
        )
        posterior.attrs |= {
            classes_key(name): block.record.classes,
            f"{name}_warnings": " ".join(findings),
            **errors,
        }
    set_group(result, "posterior", posterior)
    annotate(result, posterior.attrs)
    by_site = {x.name for block in analysis.fields for x in (block.field, *block.leaves)}
    if checks and (
        small := [v.name for v in model.free_RVs if v.name in posterior and v.name not in by_site]
    ):
        log_warnings(run_convergence_checks(make_result({"posterior": posterior[small]}), model))
