"""Ising posterior means over grid sizes. All the paper's grids are simulated."""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, estimates, recipes, table

import pymc_lrm as lrm

arguments = command_line(__doc__)
family = lrm.Ising("periodic")
truth = [0.15, 0.30]
rng = np.random.default_rng(1)
sides, repeats = ([50, 100], 3) if arguments.quick else ([50, 100, 150, 200, 250, 300], 20)
grids = {
    side: family.simulate((repeats, side, side), eta=truth, random_seed=rng, sweeps=40) for side in sides
}

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
rows = []
for nudge, (recipe, options) in zip((-3, 3), recipes(alpha=0.1).items(), strict=True):
    means = np.array(
        [
            [lrm.fit(family, grid, prior_mean=0.5, prior_cov=2, **options).mean for grid in grids[side]]
            for side in sides
        ]
    )
    rows += [
        [recipe, f"{side}²", *estimates(own.mean(axis=0), own.std(axis=0))]
        for side, own in zip(sides, means, strict=True)
    ]
    for k, axis in enumerate(axes):
        axis.errorbar(
            np.add(sides, nudge), means[..., k].mean(axis=1), means[..., k].std(axis=1), fmt="o", label=recipe
        )
for axis, name, value in zip(axes, ("field", "coupling"), truth, strict=True):
    axis.axhline(value, color="grey", linestyle=":")
    axis.set(xlabel="side of the grid", ylabel=name)
axes[0].legend(frameon=False)
figure.savefig(arguments.out / "ising.png")
table(
    ["Recipe", "Grid", "Field: mean (sd over grids)", "Coupling"],
    [*rows, ["The paper's truth", "", "0.150", "0.300"]],
)
