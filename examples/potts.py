"""Potts fields over couplings, and the thickness of the Antarctic ice sheet."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import command_line, of_draws, of_fit, recipes, table

import pymc_lrm as lrm

arguments = command_line(__doc__, "ice.csv")
family = lrm.Potts(4, "periodic")
couplings = np.arange(1, 7) * 0.2
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

grids = [family.simulate((100, 100), coupling=coupling, random_seed=1) for coupling in couplings]
columns = []
for nudge, (recipe, options) in zip((-0.015, 0.015), recipes().items(), strict=True):
    fits = [lrm.fit(family, grid, prior_cov=10, **options) for grid in grids]
    errors = [fit.mean[0] for fit in fits] - couplings
    left.errorbar(
        couplings + nudge, errors, [1.96 * fit.cov[0, 0] ** 0.5 for fit in fits], fmt="o", label=recipe
    )
    columns.append([of_fit(fit)[0] for fit in fits])
left.axhline(0, color="grey", linestyle=":")
left.set(xlabel="true coupling", ylabel="error, with 95% interval")
left.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
table(["True coupling", *recipes()], list(zip(couplings.round(1), *columns, strict=True)))

ice = (
    np.loadtxt(arguments.data, delimiter=",")
    if arguments.data
    else family.simulate((60, 60), coupling=0.9, random_seed=1)
)
results = {}
for recipe, options in recipes(trim=0.05).items():
    with pm.Model() as model:
        pm.LRMPotential("y", family, coupling=pm.Normal("coupling", 0, np.sqrt(10)), observed=ice, **options)
    results[recipe] = lrm.sample(model=model, **arguments.run)
for method in ("exact", "pseudolikelihood", "dfd"):
    results[method] = lrm.sample_reference(method=method, model=model, **arguments.run)
published = {"paper's recipe": "1.267", "exact": "1.227 (0.006)", "pseudolikelihood": "1.507"}
rows = [[name, *of_draws(result, "coupling"), published.get(name, "")] for name, result in results.items()]
table(["Method", "Coupling", "The authors', on the ice sheet"], rows)
print(lrm.goodness_of_fit(results["default"], model, replicates=100, random_seed=1, progressbar=False))
print(f"The exchange run took {results['exact'].attrs['sampling_time']:.0f} s.")

middle.imshow(ice, interpolation="nearest")
middle.set(title="observed", xticks=[], yticks=[])
for name, result in results.items():
    right.hist(result.posterior["coupling"].values.ravel(), 25, density=True, histtype="step", label=name)
right.set(xlabel="coupling", yticks=[])
right.legend(frameon=False)
figure.savefig(arguments.out / "potts.png")
