import numpy as np
import pandas as pd
import pytest
from support import cmp_probabilities, with_zeros


def _probabilities(location, dispersion, log_odds=-np.inf, by_mean=True, truncated=False):
    return with_zeros(cmp_probabilities(location, dispersion, by_mean), log_odds, truncated)


@pytest.fixture
def probabilities():
    """Of the counts from 0 to 149, by the definitions."""
    return _probabilities


@pytest.fixture(scope="session")
def visits():
    """Poisson counts with added zeros, in 12 clinics within 3 regions."""
    rng = np.random.default_rng(12)
    clinic = np.repeat(np.arange(12), 15)
    frame = pd.DataFrame(
        {
            "age": rng.normal(size=180),
            "arm": rng.choice(["placebo", "high", "low"], 180),
            "clinic": [f"c{k:02}" for k in clinic],
            "region": clinic // 4,
            "log days": np.log(rng.integers(1, 4, 180)),
        }
    )
    log_mean = 0.6 + 0.3 * frame.age - 0.5 * (frame.arm == "placebo") + rng.normal(0, 0.4, 12)[clinic]
    return frame.assign(y=rng.poisson(np.exp(log_mean + frame["log days"])) * (rng.random(180) > 0.15))
