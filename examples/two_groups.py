"""Do two groups have the same network? They share their couplings, but for a few selected differences."""

import numpy as np
import pandas as pd
import pymc as pm
from common import command_line, estimates, table
from matplotlib import pyplot as plt

import pymc_lrm as lrm

arguments = command_line(__doc__, "adhd.csv, with a column group and binary symptoms")
family = lrm.IsingNetwork()
if arguments.data:
    answers = pd.read_csv(arguments.data)
else:
    couplings = np.array([0.3, 0, 0, 0.3, 0, 0.3]) + np.outer([0, 1], [0, 0, 0.35, 0, 0, 0])
    each = [family.simulate((400, 4), field=0, coupling=own, random_seed=1) for own in couplings]
    answers = pd.DataFrame(np.vstack(each), columns=list("abcd")).assign(group=np.repeat([0, 1], 400))

with pm.Model(coords=family.coords(answers.drop(columns="group"))) as model:
    shared = pm.Normal("shared", 0, 0.25, dims="coupling_dim")
    differs = pm.Bernoulli("differs", 0.1, dims="coupling_dim")
    difference = pm.Deterministic("difference", differs * pm.Normal("slab", 0, 0.25, dims="coupling_dim"))
    for sign, (label, rows) in zip((-0.5, 0.5), answers.groupby("group"), strict=True):
        pm.LRMPotential(
            f"group_{label}",
            family,
            field=pm.Normal(f"field_{label}", 0, 1, dims="field_dim"),
            coupling=shared + sign * difference,
            observed=rows.drop(columns="group"),
        )
    posterior = lrm.sample(**arguments.run).posterior

chances = posterior["differs"].mean(("chain", "draw")).to_series()
sizes = posterior["shared"].values
correlations = answers.drop(columns="group").corr().to_numpy()
strongest = np.argsort(-correlations[np.triu_indices(len(correlations), 1)])[:3]
cells = estimates(sizes.mean(axis=(0, 1))[strongest], sizes.std(axis=(0, 1))[strongest])
table(["Pair", "Shared coupling"], sorted(zip(chances.index[strongest], cells, strict=True)))
print("The likeliest differences:", ", ".join(f"{pair} {x:.2f}" for pair, x in chances.nlargest(3).items()))

figure, axis = plt.subplots(figsize=(6.4, 4), layout="constrained")
likeliest = chances.nlargest(12)[::-1]
axis.barh(likeliest.index, likeliest)
axis.axvline(0.1, color="black", linestyle="--", label="prior")
axis.set(xlabel="probability that the groups differ", xlim=(0, 1), title="The likeliest differences")
axis.legend(frameon=False)
figure.savefig(arguments.out / "two_groups.png")
