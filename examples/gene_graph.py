"""Ten breast-cancer genes as a count graph, under Gaussian, horseshoe and spike-and-slab priors."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from common import command_line, recipes, table

import pymc_lrm as lrm

arguments = command_line(__doc__, "brca10.csv")
if arguments.data:
    genes = pd.read_csv(arguments.data)
else:
    pairwise = np.random.default_rng(1).choice([0, 0.01], 45)
    genes = pd.DataFrame(
        lrm.CMPGraph().simulate((878, 10), linear=1.3, pairwise=pairwise, dispersion=0.7, random_seed=1)
    )

# Without a largest count the model exists only for pairwise >= 0, so each prior is the positive version.
priors = {
    "Gaussian": lambda: pm.HalfNormal("slab", 1, shape=45),
    "horseshoe": lambda: pm.HalfNormal("slab", pm.HalfCauchy("tau", 1) * pm.HalfCauchy("local", 1, shape=45)),
    "spike and slab": lambda: (
        pm.Bernoulli("included", 0.85, shape=45) * pm.HalfNormal("slab", 0.005, shape=45)
    ),
}
lowest = genes.min().to_numpy()
widths = genes.max().to_numpy() - lowest + 1
rows = []
medians = {}


def wrapped(row):
    """The authors' code moves one count by −2 to 2, round the range in which that gene was seen."""
    steps = np.kron(np.eye(10, dtype=int), np.arange(-2, 3)[:, None])
    return (row + steps - lowest) % widths + lowest


def fit(recipe, prior, options):
    """It adds a row to the table. The Gaussian prior must come first."""
    with pm.Model() as model:
        nodes = {"linear": pm.Normal("linear", shape=10), "dispersion": pm.HalfNormal("dispersion", shape=10)}
        pairwise = pm.Deterministic("pairwise", priors[prior]())
        pm.LRMPotential("y", lrm.CMPGraph(), pairwise=pairwise, observed=genes, **nodes, **options)
        idata = lrm.sample(random_seed=1, progressbar=False)  # short chains would leave the medians to chance
    draws = idata.posterior["pairwise"].values
    medians[prior] = np.median(draws.mean(axis=(0, 1)))
    shrinkage = 1 - medians[prior] / medians["Gaussian"]
    rows.append(
        [recipe, prior, f"{idata.attrs['y_beta']:.2f}", f"{np.mean(draws == 0):.1%}", f"{shrinkage:.1%}"]
    )
    return idata, model


figure, axes = plt.subplots(2, 5, figsize=(12, 5), sharex=True, sharey=True, layout="constrained")
bins = np.arange(22) - 0.5
for row, (recipe, options) in zip(axes, recipes(alpha=0.1).items(), strict=True):
    for axis, gene in zip(row, genes, strict=False):
        axis.hist(genes[gene], bins, density=True, color="0.85", label="observed")
        axis.set(title=gene, ylabel=recipe if axis is row[0] else "")
    for prior in priors:
        predicted = lrm.sample_posterior_predictive(*fit(recipe, prior, options), draws=5, random_seed=1)
        for k, axis in enumerate(row):
            counts = predicted.posterior_predictive["y"].values[..., k].ravel()
            axis.hist(counts, bins, density=True, histtype="step", label=prior)
axes[0, 0].legend(fontsize=8, frameon=False)
figure.savefig(arguments.out / "gene_graph.png")

for alpha, beta in ((0.1, 1.208), (1.0, 2.976)):  # the β of the authors' notebook
    as_coded = {"ratios": lrm.Laplace(alpha, pool=False), "matching": wrapped, "beta": beta}
    for prior in ("Gaussian", "spike and slab"):
        fit(f"wrapped, α = {alpha:g}", prior, as_coded)

published = ["the paper", "spike and slab", "", "44.8%", "44.5%"]
header = ["Recipe", "Prior", "β", "Draws at exactly 0", "Median pairwise, less than Gaussian by"]
table(header, [*rows, published])
