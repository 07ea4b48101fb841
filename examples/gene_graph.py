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
figure, axes = plt.subplots(2, 5, figsize=(12, 5), sharex=True, sharey=True, layout="constrained")
rows = []
medians = {}
bins = np.arange(22) - 0.5
for row, (recipe, options) in zip(axes, recipes(alpha=0.1).items(), strict=True):
    for axis, gene in zip(row, genes, strict=False):
        axis.hist(genes[gene], bins, density=True, color="0.85", label="observed")
        axis.set(title=gene, ylabel=recipe if axis is row[0] else "")
    for label, prior in priors.items():
        with pm.Model():
            nodes = {
                "linear": pm.Normal("linear", shape=10),
                "dispersion": pm.HalfNormal("dispersion", shape=10),
            }
            pairwise = pm.Deterministic("pairwise", prior())
            pm.LRMPotential("y", lrm.CMPGraph(), pairwise=pairwise, observed=genes, **nodes, **options)
            idata = lrm.sample(**arguments.run)
            simulated = (
                lrm.sample_posterior_predictive(idata, draws=5, random_seed=1)
                .posterior_predictive["y"]
                .values
            )
        for k, axis in enumerate(row):
            axis.hist(simulated[..., k].ravel(), bins, density=True, histtype="step", label=label)
        draws = idata.posterior["pairwise"].values
        medians[label] = np.median(draws.mean(axis=(0, 1)))
        shrinkage = 1 - medians[label] / medians["Gaussian"]
        rows.append(
            [recipe, label, f"{idata.attrs['y_beta']:.2f}", f"{np.mean(draws == 0):.1%}", f"{shrinkage:.1%}"]
        )

axes[0, 0].legend(fontsize=8, frameon=False)
figure.savefig(arguments.out / "gene_graph.png")
published = ["the paper", "spike and slab", "1.21", "44.8%", "44.5%"]
table(
    ["Recipe", "Prior", "β", "Draws at exactly 0", "Median pairwise, less than Gaussian by"],
    [*rows, published],
)
