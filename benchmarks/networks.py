"""Exponential random graph models: beside ergmx (``pip install ergmx``), and on 10,000 nodes.

Takes a folder with the monks' and the lawyers' edges and nodes, and otherwise leaves those rows out.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
from timing import duration, header, row, worst_mixing

import pymc_lrm as lrm

MONKS = "edges + mutual + nodematch('group') + gwesp(0.5, fixed=TRUE)"
LAWYERS = (
    "edges + nodecov('Years') + nodecov('Practice') + nodematch('Practice') + nodematch('Gender')"
    " + nodematch('Office') + gwesp(0.7781, fixed=TRUE)"
)
SCHOOL = "edges + nodematch('grade') + nodematch('sex') + gwesp(0.25, fixed=TRUE)"
SEEDS = 3


class Case(NamedTuple):
    formula: str
    graph: Any  # or a list of waves
    options: Mapping[str, Any] = {}


def real(folder: Path, name: str, is_directed: bool) -> nx.Graph:
    graph = nx.DiGraph() if is_directed else nx.Graph()
    graph.add_nodes_from(pd.read_csv(folder / f"{name}_nodes.csv", index_col="id").to_dict("index").items())
    graph.add_edges_from(pd.read_csv(folder / f"{name}_edges.csv").to_numpy().tolist())
    return graph


def school_model(pupils: int) -> tuple[Any, list[float]]:
    """Six grades, and about two friends each, at any size."""
    nodes = pd.DataFrame({"grade": np.arange(pupils) % 6, "sex": np.arange(pupils) // 6 % 2})
    edges = -1.0 - np.log(pupils)
    return lrm.ERGM(SCHOOL, nodes), [edges, 2.0, 0.5, 0.4 * np.log(pupils) - 0.9]


def school(pupils: int) -> nx.Graph:
    family, coef = school_model(pupils)
    graph = nx.Graph(family.simulate(coef=coef, sweeps=200, random_seed=0))
    for pupil, attributes in graph.nodes.items():
        attributes.update(grade=pupil % 6, sex=pupil // 6 % 2)
    return graph


def network_model(case: Case, seed: int) -> pm.Model:
    family = lrm.ERGM(case.formula, **case.options)
    with pm.Model(coords=family.coords(case.graph)) as model:
        free = {"coef": pm.Normal("coef", 0, 10, dims="coef_dim")}
        if "decay_dim" in model.coords:
            free["decay"] = pm.HalfNormal("decay", 10, dims="decay_dim")
        quiet = lrm.Likelihood(progressbar=False)
        pm.LRMPotential("y", family, **free, observed=case.graph, ratios=quiet, random_seed=seed)
    return model


def ours(case: Case, seed: int, exact: bool = False) -> Any:
    return lrm.sample(model=network_model(case, seed), exact=exact, random_seed=seed, progressbar=False)


def timed(job: Callable[[int], Any], seeds: int = SEEDS) -> tuple[float, list[Any]]:
    """The median time, and the results."""
    times = []
    results = []
    for seed in range(seeds):
        start = time.perf_counter()
        results.append(job(seed))
        times.append(time.perf_counter() - start)
    return float(np.median(times)), results


def point_estimate(case: Case) -> tuple[float, list[str]]:
    import ergmx

    own_time, results = timed(lambda seed: ours(case, seed))
    estimate = partial(ergmx.tergm if isinstance(case.graph, list) else ergmx.ergm, **case.options)
    their_time, fits = timed(lambda seed: estimate(case.graph, case.formula, seed=seed, eval_loglik=False))
    draws = np.vstack([np.hstack([x.values[0] for x in result.posterior.values()]) for result in results])
    estimated = [[x for name, x in dict(fit.coef).items() if not name.startswith("offset")] for fit in fits]
    theirs = np.mean(estimated, axis=0)
    gap = np.max(np.abs(draws.mean(axis=0) - theirs) / draws.std(axis=0))
    error = max(result.attrs["monte_carlo_error"] for result in results)
    return their_time / own_time, [duration(own_time), f"{error:.2f}", duration(their_time), f"{gap:.2f}"]


def beside_point_estimates(cases: dict[str, Case]) -> None:
    header("Network", "Ties", "Posterior", "Monte Carlo error", "ergmx's estimate", "Gap in sd", "Ratio")
    ratios = []
    for name, case in cases.items():
        ratio, cells = point_estimate(case)
        ratios.append(ratio)
        last = case.graph[-1] if isinstance(case.graph, list) else case.graph
        row(name, f"{last.number_of_edges():,}", *cells, f"{ratio:.1f}")
    row("Geometric mean", *[""] * 5, f"{np.exp(np.log(ratios).mean()):.1f}")


def further_kinds(folder: Path) -> dict[str, Case]:
    lawyers = real(folder, "lazega", is_directed=False)
    waves = [nx.create_empty_copy(real(folder, "samplk3", is_directed=True)) for _ in range(3)]
    for number, wave in enumerate(waves, 1):
        wave.add_edges_from(pd.read_csv(folder / f"samplk{number}_edges.csv").to_numpy().tolist())
    alike = "nodematch('Office') + nodematch('Practice')"
    closure = "gwesp(0.5, fixed=TRUE)"
    return {
        "Davis's women, two modes": Case(
            "edges + gwb1dsp(0.5, fixed=TRUE)", nx.davis_southern_women_graph(), {"bipartite": True}
        ),
        "Monks, three waves": Case(f"Form(~edges + mutual + {closure}) + Persist(~edges + mutual)", waves),
        "Monks, bounded": Case("edges + mutual", waves[-1], {"constraints": "bd(maxout=4)"}),
        "Lawyers, given degrees": Case(f"{alike} + {closure}", lawyers, {"constraints": "degrees"}),
        "Lawyers, an offset": Case(f"offset(edges) + {alike} + {closure}", lawyers, {"offset_coef": [-4.5]}),
        "Lawyers, curved": Case(f"edges + {alike} + gwesp(0.5, fixed=FALSE)", lawyers),
    }


def exchange_chains(name: str, case: Case) -> None:
    """Our effective size allows for the simulation too: an error of e standard deviations is worth 1/e²."""
    import ergmx

    their_time, (fit,) = timed(lambda seed: ergmx.bergm(case.graph, case.formula, seed=seed), 1)
    chains = np.moveaxis(fit.chains, -1, 0)
    theirs = min(az.ess(each) for each in chains) / their_time
    cells = [f"{max(az.rhat(each) for each in chains):.2f}", f"{theirs:.1f}"]
    for exact in (False, True):
        own_time, (result,) = timed(lambda seed, exact=exact: ours(case, seed, exact), 1)
        size = worst_mixing(result)[0]
        allowed = 1 / (1 / size + result.attrs["monte_carlo_error"] ** 2)
        cells += [duration(own_time), f"{size / own_time / theirs:,.0f} ({allowed / own_time / theirs:,.0f})"]
    row(name, duration(their_time), *cells)


def large(pupils: int) -> list[str]:
    """In a process of its own, so that the memory is its own."""
    warnings.simplefilter("ignore")
    graph = school(pupils)
    seconds, (result,) = timed(lambda seed: ours(Case(SCHOOL, graph), seed), 1)
    draws = result.posterior["coef"].values[0]
    gap = np.max(np.abs(draws.mean(axis=0) - school_model(pupils)[1]) / draws.std(axis=0))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    error = result.attrs["monte_carlo_error"]
    return [f"{len(graph.edges):,}", duration(seconds), f"{error:.2f}", f"{gap:.1f}", f"{gigabytes:.1f} GB"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", choices=["estimates", "chains", "large"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = {f"School of {pupils:,}": Case(SCHOOL, school(pupils)) for pupils in (200, 1500)}
    if arguments.folder:
        cases["Monks"] = Case(MONKS, real(arguments.folder, "samplike", is_directed=True))
        cases["Lawyers"] = Case(LAWYERS, real(arguments.folder, "lazega", is_directed=False))
    ours(Case("edges + gwesp(0.2)", nx.karate_club_graph()), 0, exact=True)
    if find_spec("ergmx") is None:
        print("ergmx is not installed, so it was not run.")
    else:
        if arguments.only in (None, "estimates"):
            beside_point_estimates(cases)
            if arguments.folder:
                beside_point_estimates(further_kinds(arguments.folder))
        if arguments.only in (None, "chains"):
            header("Network", "bergm", "R-hat", "ESS/s", "Closed form", "Ratio", "Exact", "Ratio")
            for name in [name for name, case in cases.items() if len(case.graph) < 1000]:
                exchange_chains(name, cases[name])
    if arguments.only in (None, "large"):
        header("Nodes", "Ties", "Posterior", "Monte Carlo error", "Most sd from the truth", "Memory")
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row("10,000", *pool.submit(large, 10_000).result())
