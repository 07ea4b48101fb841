"""Counts with 5% outliers, fitted with and without robust weights."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, ellipse, of_fit, recipes, table

import pymc_lrm as lrm

arguments = command_line(__doc__, "cmp_under.csv")
truth = [np.log(4), 1.25]
rng = np.random.default_rng(1)
clean = (
    np.loadtxt(arguments.data, skiprows=1)
    if arguments.data
    else lrm.CMP().simulate(950, eta=truth, random_seed=rng)
)
counts = np.r_[clean[:950], rng.poisson(20, 50)]
warnings.simplefilter("ignore", lrm.LRMWarning)  # the unweighted fits rightly complain

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharex=True, sharey=True, layout="constrained")
rows = []
weights = {"none": None, "Poisson": lrm.PoissonWeights(), "inverse multiquadric": lrm.InverseMultiquadric()}
for axis, (recipe, options) in zip(axes, recipes(alpha=0.0).items(), strict=True):
    for name, weight in weights.items():
        fit = lrm.fit(lrm.CMP(), counts, weights=weight, **options)
        ellipse(axis, fit, label=name)
        rows.append([recipe, name, *of_fit(fit)])
    axis.plot(*truth, "k+")
    axis.set(title=recipe, xlabel="log rate")
axes[0].set_ylabel("dispersion")
axes[0].legend(title="weights", frameon=False)
figure.savefig(arguments.out / "robust_weights.png")
table(["Recipe", "Weights", "log rate", "Dispersion"], [*rows, ["The paper's truth", "", "1.386", "1.250"]])
