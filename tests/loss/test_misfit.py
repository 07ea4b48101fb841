"""The warning that a field does not fit."""

import warnings

import numpy as np
import pytest
import scipy
from matplotlib import cbook
from support import lattice_edges, load

import pymc_lrm as lrm


def terrain():
    elevation = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    return np.digitize(elevation, np.quantile(elevation, [0.25, 0.5, 0.75]))


def unequal_classes():
    return np.random.default_rng(0).choice(3, p=[0.7, 0.2, 0.1], size=(60, 60))


@pytest.mark.parametrize("grid", [terrain, unequal_classes, lambda: load("ice.csv")])
def test_it_names_both_remedies(grid):
    with pytest.warns(lrm.LRMWarning, match="does not fit.*exact=True.*goodness_of_fit"):
        lrm.fit(lrm.Potts(), grid())


def autologistic():
    first, second = lattice_edges((25, 25), periodic=False).T
    upper = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (625, 625))
    return lrm.Autologistic(upper + upper.T, np.c_[np.ones(625), np.random.default_rng(0).normal(size=625)])


@pytest.mark.parametrize(
    ("family", "size", "eta"),
    [
        (lrm.Ising(), (12, 12), [0.0, 0.3]),
        (lrm.Ising("periodic"), (40, 40), [0.0, 0.45]),
        (lrm.Ising(neighbours=8), (30, 30), [0.1, 0.15]),
        (lrm.Ising(), (30, 30), [0.1, -0.35]),
        (lrm.Potts(3), (30, 30), [0.3]),
        (lrm.Potts(4, "periodic"), (40, 40), [1.2]),
        (autologistic(), None, [-0.2, 0.6, 0.3]),
    ],
)
def test_it_is_rare_when_the_model_holds(family, size, eta, rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(100):
            lrm.fit(family, family.simulate(size, eta=eta, sweeps=40, random_seed=rng))
    assert sum("does not fit" in str(warning.message) for warning in caught) <= 2
