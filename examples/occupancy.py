"""Where does a species live, when a visit often misses it? Each hexagon is visited three times."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import command_line, of_draws, table
from scipy.spatial.distance import cdist

import pymc_lrm as lrm

arguments = command_line(__doc__)
rows, columns = np.indices((20, 20)).reshape(2, -1)
places = np.column_stack([columns + rows % 2 / 2, rows * np.sqrt(3) / 2])
family = lrm.Potts(2, fields=True, adjacency=np.isclose(cdist(places, places), 1))
occupied = family.simulate(len(places), field=-0.05, coupling=0.45, random_seed=1)
seen = np.random.default_rng(1).binomial(3, 0.35 * occupied)

with pm.Model():
    field = pm.Normal("field", 0, 0.5)
    coupling = pm.Uniform("coupling", 0, 1)
    z = lrm.LatentField("z", family, field=field, coupling=coupling, shape=len(places))
    pm.Binomial("seen", 3, pm.Beta("detection", 2, 2) * z, observed=seen)
    pm.Deterministic("share", z.mean())
    idata = lrm.sample(**arguments.run | {"tune": 400})

truths = {"field": -0.05, "coupling": 0.45, "detection": 0.35, "share": occupied.mean()}
table(["Parameter", "Truth", "Posterior"], [[k, f"{x:.2f}", *of_draws(idata, k)] for k, x in truths.items()])
print(f"It was seen at {np.mean(seen > 0):.0%} of the sites.")

chances = lrm.label_probabilities(idata, "z").values[:, 1]
figure, axes = plt.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
panels = {"seen at least once": seen > 0, "probability of being occupied": chances, "truth": occupied}
for axis, (title, values) in zip(axes, panels.items(), strict=True):
    dots = axis.scatter(*places.T, 115, values, marker="h", cmap="Greens", vmin=0, vmax=1, edgecolors="0.85")
    axis.set(title=title, aspect="equal")
    axis.set_axis_off()
figure.colorbar(dots, ax=axes, shrink=0.8)
figure.savefig(arguments.out / "occupancy.png")
