"""A quick version of benchmarks/random_models_study.py."""

from itertools import islice
from unittest import mock

import pytest
from random_models.faults import FAULTS, check_seed, first_seed_that_shows
from random_models.generator import recipe

from pymc_lrm.mcmc import gibbs


@pytest.mark.parametrize(
    "seed", [*range(16), *(pytest.param(k, marks=pytest.mark.slow) for k in range(16, 40))]
)
def test_the_rewriter_agrees_with_a_random_model(seed):
    routes = check_seed(seed, draws=300 if seed < 6 else 0)
    assert {"a", "b"} <= routes.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_that_is_put_back_is_found(name):
    seeds = (seed for seed in range(10_000) if recipe(seed).mentions(FAULTS[name].ingredient))
    assert first_seed_that_shows(FAULTS[name], islice(seeds, 40)) is not None


@pytest.mark.slow
def test_a_kernel_that_samples_another_density_is_found():
    """The arrays are right, so only the chain's balance can show it."""
    run = gibbs._chain

    def too_sure(rng, loss, *rest):
        return run(rng, loss._replace(precision=4 * loss.precision, shift=4 * loss.shift), *rest)

    with mock.patch.object(gibbs, "_chain", too_sure), pytest.raises(AssertionError):
        for seed in range(6):
            check_seed(seed, draws=300)
