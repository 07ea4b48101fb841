"""The evidence: its cost, its errors against known values, and beside ergmx (``pip install ergmx``).

Takes a folder with the real data sets, and otherwise leaves those rows out.
"""

import argparse
import logging
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from known_evidences import KINDS
from networks import LAWYERS, SCHOOL, Case, network_model, real, school, timed
from timing import duration, header, row, seconds

import pymc_lrm as lrm

QUIET = {"progressbar": False}


def errors(seeds: int) -> None:
    header("Model", "Stated error", "Root mean square", "Largest", "Within two errors")
    for name, (make, _) in KINDS.items():
        model, truth = make()
        found = [lrm.evidence(model, random_seed=seed, **QUIET) for seed in range(seeds)]
        gaps = np.abs([own.log - truth for own in found])
        stated = np.array([own.error for own in found])
        sizes = np.median(stated), np.sqrt(np.mean(gaps**2)), gaps.max()
        row(name, *(f"{x:.3f}" for x in sizes), f"{np.mean(gaps <= 2 * stated):.0%}")


def summed_models(folder: Path | None) -> dict[str, pm.Model]:
    models = {name: KINDS[name][0]()[0] for name in ("25 counts, near a bound", "30 groups", "8 indicators")}
    if folder:
        salamanders = pd.read_csv(folder / "salamanders.csv")
        models["Salamanders"] = lrm.regression("count ~ spp + mined + (1 | site)", salamanders)
        models["Takeover bids"] = lrm.regression(
            "numbids ~ bidprem + whtknght + size", pd.read_csv(folder / "takeoverbids.csv")
        )
        monks = real(folder, "samplk3", is_directed=True)
        models["Monks"] = network_model(Case("edges + mutual + nodematch('group')", monks), 0)
    return models


def costs(folder: Path | None) -> None:
    header("Summed likelihood", "Exact fit", "Evidence, with its own draws", "Ratio", "Error")
    for name, model in summed_models(folder).items():
        fit = seconds(partial(lrm.sample, model=model, exact=True, random_seed=1, **QUIET), 7)
        evidence = partial(lrm.evidence, model, random_seed=1, **QUIET)
        own = seconds(evidence, 7)
        row(name, duration(fit), duration(own), f"{own / fit:.2f}", f"{evidence().error:.3f}")


def fit_and_evidence(case: Case, seed: int) -> float:
    model = network_model(case, seed)
    result = lrm.sample(model=model, exact=True, random_seed=seed, **QUIET)
    return lrm.evidence(model, idata=result, random_seed=seed, **QUIET).log


def beside_ergmx(cases: dict[str, Case], seeds: int) -> None:
    import ergmx

    def theirs(case: Case, seed: int) -> float:
        return ergmx.evidence(case.graph, case.formula, seed=seed).log_evidence

    header("Network", "Exact fit and evidence", "Mean (sd)", "ergmx's evidence", "Mean (sd)", "Ratio")
    for name, case in cases.items():
        fit_and_evidence(case, seeds)
        runs = [timed(partial(job, case), seeds) for job in (fit_and_evidence, theirs)]
        cells = [(duration(taken), f"{np.mean(x):.2f} ({np.std(x, ddof=1):.2f})") for taken, x in runs]
        row(name, *cells[0], *cells[1], f"{runs[1][0] / runs[0][0]:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", choices=["errors", "costs", "ergmx"])
    parser.add_argument("--seeds", type=int, default=50)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    if arguments.only in (None, "errors"):
        errors(arguments.seeds)
    if arguments.only in (None, "costs"):
        costs(arguments.folder)
    if arguments.only in (None, "ergmx") and find_spec("ergmx"):
        networks = {"School of 200": Case(SCHOOL, school(200))}
        if arguments.folder:
            networks["Lawyers"] = Case(LAWYERS, real(arguments.folder, "lazega", is_directed=False))
        beside_ergmx(networks, min(arguments.seeds, 6))
