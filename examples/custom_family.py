"""A family of one's own: counts with too many zeros, as one more sufficient statistic."""

import numpy as np
import pymc as pm
from common import command_line, of_draws, recipes, table
from scipy.special import gammaln

import pymc_lrm as lrm

arguments = command_line(__doc__, "sales.csv, a table of values and frequencies")
family = lrm.ExponentialFamily(lambda x: np.stack([x, -gammaln(x + 1), x == 0], axis=-1), support="counts")
if arguments.data:
    values, frequencies = np.loadtxt(arguments.data, delimiter=",", skiprows=1, unpack=True)
else:
    values, frequencies = np.unique(
        family.simulate(3000, eta=[1.0, 0.8, 1.2], random_seed=1), return_counts=True
    )

results = {}
names = "log_rate", "dispersion", "extra_zeros"
for recipe, options in recipes().items():
    with pm.Model() as model:
        eta = [pm.Normal(name, 0, 3) for name in names]
        pm.LRMPotential("y", family, eta=eta, observed=values, frequencies=frequencies, **options)
    results[recipe] = lrm.sample(model=model, **arguments.run)
results["exact"] = lrm.sample_reference(model=model, **arguments.run)

table(
    ["Method", "log rate", "Dispersion", "Extra zeros"],
    [[name, *of_draws(x, *names)] for name, x in results.items()],
)
lrm.plot_posteriors(results).savefig(arguments.out / "custom_family.png")
