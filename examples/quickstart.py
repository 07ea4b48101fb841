"""Which stocks rise and fall together? Fits their network, checks it, and saves quickstart.png.

The data are monthly prices from Yahoo Finance, as matplotlib ships them.
"""

import time

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib import cbook
from scipy.stats import binom

import pymc_lrm as lrm

with cbook.get_sample_data("Stocks.csv") as file:
    prices = pd.read_csv(file, comment="#", index_col="Date")[["IBM", "AAPL", "MSFT", "XRX", "AMZN", "ADBE"]]
rose = prices[prices.index.str.endswith("-01")].dropna().diff().dropna() > 0
QUIET = {"random_seed": 1, "progressbar": False}


def fit(exact):
    family = lrm.IsingNetwork()
    with pm.Model(coords=family.coords(rose)) as model:
        field = pm.Normal("field", 0, 1, dims="field_dim")
        coupling = pm.Normal("coupling", 0, 1, dims="coupling_dim")
        pm.LRMPotential("rose", family, field=field, coupling=coupling, observed=rose)
        return model, lrm.sample(exact=exact, **QUIET)


def time_of(exact):
    """From the data to 4,000 draws."""
    start = time.perf_counter()
    fit(exact)
    return f"{1000 * (time.perf_counter() - start):.0f} ms"


_, closed = fit(exact=False)
model, exact = fit(exact=True)
closed_time = time_of(exact=False)  # now that the code is loaded
exact_time = time_of(exact=True)
check = lrm.goodness_of_fit(exact, model, **QUIET)
gap = lrm.compare({"lrm": closed, "exact": exact})["shift"].abs().max()
print(az.summary(exact, var_names="coupling").iloc[:, :4])
print(f"\nDid each of {rose.shape[1]} stocks rise, in each of {len(rose)} months?")
print(f"The closed form took {closed_time}, and the exact posterior {exact_time}.")
print(f"Their means differ by at most {gap:.2f} standard deviations.")
print(repr(check).splitlines()[0])

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.4), layout="constrained")
order = exact.posterior["coupling"].mean(("chain", "draw")).to_series().sort_values().index
for result, label, lift in (
    (closed, f"closed form, {closed_time}", 0.17),
    (exact, f"exact, {exact_time}", -0.17),
):
    draws = result.posterior["coupling"].sel(coupling_dim=order).values
    bands = np.quantile(draws, [0.025, 0.5, 0.975], axis=(0, 1))
    heights = np.arange(len(order)) + lift
    left.errorbar(bands[1], heights, xerr=np.diff(bands, axis=0), fmt="o", markersize=4, label=label)
left.axvline(0, color="0.7", linewidth=0.8)
left.set_yticks(range(len(order)), order)
left.set(title="Which stocks move together, given the rest?", xlabel="coupling, with its 95% interval")
left.legend(frameon=False, loc="lower right")

simulated = lrm.sample_posterior_predictive(exact, model, draws=100, **QUIET).posterior_predictive["rose"]
risers = np.arange(rose.shape[1] + 1)
shares = np.mean(simulated.values.sum(axis=-1)[..., None] == risers, axis=2)
bands = np.quantile(shares, [0.025, 0.5, 0.975], axis=(0, 1))
right.bar(risers, np.bincount(rose.sum(axis=1)) / len(rose), color="0.85", label="observed")
right.errorbar(
    risers, bands[1], np.diff(bands, axis=0), fmt="C1o", label="the network, with its 95% interval"
)
right.plot(
    risers, binom.pmf(risers, risers[-1], rose.to_numpy().mean()), "k:.", label="independent coin tosses"
)
right.set(
    title="Does the model fit?", xlabel="stocks that rose in a month", ylabel="share of months", ylim=(0, 0.4)
)
right.legend(frameon=False, loc="upper left")
figure.savefig("quickstart.png")
print("Saved quickstart.png")
