"""Six classes of ground in a satellite image, as a hidden Potts field with the priors of R's bayesImageS."""

import numpy as np
import pymc as pm
from common import command_line, of_draws, table

import pymc_lrm as lrm

arguments = command_line(__doc__, "menteith.csv, a grid of grey levels")
centres = np.linspace(29, 135, 6)
if arguments.data:
    image = np.loadtxt(arguments.data, delimiter=",")
else:
    classes = lrm.Potts(6).simulate((30, 30), coupling=1.1, random_seed=1)
    image = np.random.default_rng(1).normal(centres[classes], 5)

with pm.Model():
    z = lrm.LatentField("z", lrm.Potts(6), coupling=pm.Uniform("coupling", 0, 2), shape=image.shape)
    mean = pm.Normal("mean", centres, 5.3)
    variance = pm.InverseGamma("variance", 1.5, 1.5 * 5.3**2, shape=6)
    pm.Normal("y", mean[z], variance[z] ** 0.5, observed=image)
    idata = lrm.sample(**arguments.run | {"tune": 500})

names = ["coupling", *(f"mean of class {k}" for k in range(6))]
table(["Parameter", "Posterior"], list(zip(names, of_draws(idata, "coupling", "mean"), strict=True)))
lrm.plot_labels(idata, "z").savefig(arguments.out / "noisy_image.png")
