"""Uniform, exponential and continuous Bernoulli priors, each with a truncated Gaussian posterior."""

import numpy as np
import pymc as pm
from common import command_line, of_draws, recipes, table

import pymc_lrm as lrm

arguments = command_line(__doc__, "cmp_under.csv")
if arguments.data:
    counts = np.loadtxt(arguments.data, skiprows=1)[:100]
else:
    counts = lrm.CMP().simulate(100, log_rate=np.log(4), dispersion=1.25, random_seed=1)

# The closed form needs priors on the log rate. The paper puts these on the rate itself.
priors = {
    "uniform": lambda name, lower, upper: pm.Uniform(name, lower, upper),
    "exponential": lambda name, *_: pm.Exponential(name, 2),
    "continuous Bernoulli": lambda name, *_: lrm.ContinuousBernoulli(name, 0.8, upper=10),
}
rows = []
results = {}
for label, prior in priors.items():
    for recipe, options in recipes().items():
        with pm.Model():
            log_rate = prior("log_rate", np.log(2), np.log(6))
            dispersion = prior("dispersion", 0.5, 2)
            pm.LRMPotential(
                "y", lrm.CMP(), log_rate=log_rate, dispersion=dispersion, observed=counts, **options
            )
            results[label] = lrm.sample(**arguments.run)
            rows.append(
                [
                    label,
                    recipe,
                    lrm.explain().routes["log_rate"],
                    *of_draws(results[label], "log_rate", "dispersion"),
                ]
            )

table(
    ["Prior", "Recipe", "Route", "log rate", "Dispersion"],
    [*rows, ["The paper's truth", "", "", "1.386", "1.250"]],
)
lrm.plot_posteriors(results).savefig(arguments.out / "truncated_priors.png")
