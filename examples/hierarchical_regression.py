"""The number of children of 6,366 married women, with an effect for each pair of spouses' occupations.

The data are from Fair (1978, Journal of Political Economy 86, 45-61), as statsmodels ships them. Their top
class, coded 5.5, is counted as 5.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from common import command_line, of_draws, table
from statsmodels.datasets import fair

import pymc_lrm as lrm

arguments = command_line(__doc__)
survey = fair.load_pandas().data
X = pd.DataFrame(
    {
        "intercept": 1.0,
        "log years married": np.log(survey.yrs_married),
        "religious": survey.religious,
        "education": survey.educ,
    }
)
occupations = [
    f"{wife:.0f}/{husband:.0f}"
    for wife, husband in zip(survey.occupation, survey.occupation_husb, strict=True)
]
family = lrm.CMPRegression(X, groups=occupations)
children = np.floor(survey.children)

with pm.Model(coords=family.coords(children)):
    coef = pm.Normal("coef", 0, 10, dims="coef_dim")
    dispersion = pm.HalfNormal("dispersion", 5)
    effect = pm.Normal("effect", 0, pm.HalfNormal("sigma", 1), dims="group_effect_dim")
    pm.LRMPotential(
        "children", family, coef=coef, group_effect=effect, dispersion=dispersion, observed=children
    )
    idata = lrm.sample(**arguments.run)
    effects = lrm.mean_effects(idata.isel(draw=slice(100)))

columns = of_draws(idata, "coef")[1:], of_draws(effects, "mean_ratio"), of_draws(effects, "mean_difference")
rows = [
    *zip(X.columns[1:], *columns, strict=True),
    *([name, *of_draws(idata, name)] for name in ("dispersion", "sigma")),
]
table(["Parameter", "Posterior", "Factor on the mean", "More children"], rows)

low, middle, high = np.quantile(idata.posterior["effect"].values, [0.025, 0.5, 0.975], axis=(0, 1))
figure, axis = plt.subplots(figsize=(9, 3.4), layout="constrained")
axis.errorbar(idata.posterior["group_effect_dim"].values, middle, [middle - low, high - middle], fmt="o")
axis.axhline(0, color="grey", linestyle=":")
axis.tick_params(axis="x", rotation=90)
axis.set(xlabel="occupation of wife / husband", ylabel="effect on the log rate")
figure.savefig(arguments.out / "hierarchical_regression.png")
