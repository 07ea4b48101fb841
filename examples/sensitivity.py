"""How the posterior moves with α, the matching set, the estimator and n."""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, ellipse, of_fit, recipes, table

import pymc_lrm as lrm

arguments = command_line(__doc__, "cmp_over.csv")
truth = np.array([np.log(4), 0.75])
counts = (
    np.loadtxt(arguments.data, skiprows=1)
    if arguments.data
    else lrm.CMP().simulate(2000, eta=truth, random_seed=1)
)
paper = recipes()["paper's recipe"]
many = lrm.CMP().simulate(204_800, eta=truth, random_seed=2)


def fit(data, **options):
    return lrm.fit(lrm.CMP(), data, prior_mean=3, prior_cov=1, **options)


offsets = ([1], [-1], [-1, 1], [-2, -1, 1, 2])
estimators = {"Laplace": lrm.Laplace(), "Good-Turing": lrm.GoodTuring(), "NPMLE": lrm.NPMLE()}
panels = {
    "Smoothing, β = 1": {
        f"α = {alpha}": fit(counts, ratios=lrm.Laplace(alpha), beta=1) for alpha in (0, 0.1, 0.5, 1)
    },
    "Matching set, α = 0": {
        str(steps): fit(counts, **paper | {"ratios": lrm.Laplace(0), "matching": lrm.Offsets(steps)})
        for steps in offsets
    },
    "Estimator": {name: fit(counts, **paper | {"ratios": ratios}) for name, ratios in estimators.items()}
    | {"default": fit(counts)},
    "Sample size": {
        f"n = {n:,}, {name}": fit(many[:n], **options)
        for n in (800, 12_800, 204_800)
        for name, options in recipes().items()
    },
}

figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for axis, (title, fits) in zip(axes.flat, panels.items(), strict=True):
    for name, found in fits.items():
        ellipse(axis, found, label=name)
    axis.plot(*truth, "k+")
    axis.set(title=title, xlabel="log rate", ylabel="dispersion")
    axis.legend(fontsize=8, frameon=False)
figure.savefig(arguments.out / "sensitivity.png")
rows = [[title, name, *of_fit(found)] for title, fits in panels.items() for name, found in fits.items()]
table(["Varying", "Setting", "log rate", "Dispersion"], [*rows, ["The paper's truth", "", "1.386", "0.750"]])
