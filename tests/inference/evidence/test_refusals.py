"""What has no evidence, what cannot be compared, and what is warned of."""

import dask.array as da
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from known_evidences import small_network
from scipy import stats
from support import QUIET, SIGMAS, doubtful

import pymc_lrm as lrm
from pymc_lrm.inference.exact.recall import recall
from pymc_lrm.likelihood import path
from pymc_lrm.mcmc.bridge import bridge
from pymc_lrm.rewriter.terms import find_terms

COUNTS = np.random.default_rng(0).poisson(3, 200)


def counts_model(prior=lambda: pm.Normal("log_rate", 1, 1), observed=COUNTS, **options):
    with pm.Model() as model:
        pm.LRMPotential("y", lrm.CMP(), log_rate=prior(), dispersion=1.0, observed=observed, **options)
    return model


def evidence_of(family, observed, sd=1.0, **fixed):
    layout = family.layout(family.read(observed, None))
    with pm.Model():
        free = {
            name: pm.Normal(name, 0, sd, shape=None if labels is None else len(labels))
            for name, labels in layout.labels.items()
            if name not in fixed
        }
        pm.LRMPotential("y", family, **free, **fixed, observed=observed, random_seed=1)
        return lrm.evidence(**QUIET)


def with_a_potential():
    log_rate = pm.Normal("log_rate")
    pm.Potential("penalty", -(log_rate**4))
    return log_rate


def ordered():
    return pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])[1]


@doubtful
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": lambda: pm.Flat("log_rate")}, "prior of log_rate is improper"),
        ({"prior": lambda: pm.HalfFlat("log_rate")}, "prior of log_rate is improper"),
        ({"prior": with_a_potential}, "constant of a pm.Potential is unknown.*penalty"),
        ({"prior": ordered}, "transform 'ordered' of x"),
        ({"weights": lrm.PoissonWeights()}, "robust weights"),
    ],
)
def test_a_model_without_a_known_constant_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        lrm.evidence(counts_model(**arguments), **QUIET)


def test_a_latent_field_is_refused(rng):
    with pm.Model() as model:
        labels = lrm.LatentField("z", lrm.Potts(2), coupling=0.5, shape=(5, 5))
        pm.Normal("y", pm.Normal("mu", shape=2)[labels], observed=rng.normal(size=(5, 5)))
    with pytest.raises(ValueError, match="latent field, here z"):
        lrm.evidence(model)


@doubtful
def test_the_loss_and_the_form_of_the_data_do_not_matter():
    values, frequencies = np.unique(COUNTS, return_counts=True)
    models = {
        "plain": counts_model(),
        "tempered": counts_model(ratios=lrm.Laplace(1.0), beta=0.1),
        "table": counts_model(observed=values, frequencies=frequencies),
        "Dask": counts_model(observed=da.from_array(COUNTS[::-1], 70)),
    }
    table = lrm.compare_evidence({name: lrm.evidence(model, **QUIET) for name, model in models.items()})
    np.testing.assert_allclose(table["log_bayes_factor"], 0, atol=0.02)
    np.testing.assert_allclose(table["probability"], 0.25, atol=0.01)


def test_a_result_is_reused_only_if_it_is_this_models():
    model = counts_model()
    fresh = lrm.evidence(model, **QUIET)
    for exact in (True, False):
        result = lrm.sample(model=model, exact=exact, **QUIET)
        assert lrm.evidence(model, idata=result, **QUIET).log == pytest.approx(fresh.log, abs=0.02)
    result = lrm.sample(model=model, exact=True, **QUIET)
    with pytest.raises(ValueError, match="not fitted to this model's data"):
        lrm.evidence(counts_model(observed=COUNTS + 1), idata=result, **QUIET)
    with pytest.raises(TypeError, match="Pass a result as idata="):
        lrm.evidence(result)


@doubtful
def test_a_simulated_likelihood_is_recalled_only_for_its_own_draws():
    model, truth = small_network()
    earlier, latest = (lrm.sample(model=model, exact=True, random_seed=k, progressbar=False) for k in (1, 2))
    assert recall(latest, find_terms(model), model)
    assert recall(earlier, find_terms(model), model) is None
    for result in (latest, earlier):
        found = lrm.evidence(model, idata=result, **QUIET)
        assert found.log == pytest.approx(truth, abs=SIGMAS * found.error)


@pytest.mark.parametrize("sd", [1.0, 0.4])
def test_a_bridge_notices_draws_of_another_density(sd, rng):
    def weights(points):
        return 3.0 + stats.norm.logpdf(points) - stats.norm.logpdf(points, 0, 3)

    found = bridge(weights(rng.normal(4 * (1 - sd), sd, (4, 1000))), lambda n: weights(rng.normal(0, 3, n)))
    assert found.is_consistent == (sd == 1)
    assert sd != 1 or found.integral.value == pytest.approx(3.0, abs=SIGMAS * found.integral.error)


def test_the_table_ranks_the_models():
    evidences = {name: evidence_of(lrm.CMP(), COUNTS, dispersion=x) for name, x in (("b", 2.0), ("a", 1.0))}
    table = lrm.compare_evidence(evidences)
    factor = evidences["b"].log - evidences["a"].log
    assert list(table.index) == ["a", "b"]
    assert list(table) == ["log_evidence", "error", "log_bayes_factor", "probability"]
    np.testing.assert_allclose(table["log_bayes_factor"], [0, factor])
    np.testing.assert_allclose(table["probability"], np.array([1, np.exp(factor)]) / (1 + np.exp(factor)))


@doubtful
def test_other_data_are_not_compared():
    def series(lags, counts):
        return evidence_of(lrm.CMPINGARCH(lags=lags), counts, dispersion=1.0)

    def network(graph):
        return evidence_of(lrm.ERGM("edges"), graph)

    plain = evidence_of(lrm.CMP(), COUNTS, dispersion=1.0)
    pairs = [
        (plain, evidence_of(lrm.CMP(), COUNTS[1:], dispersion=1.0), "200 values and the other 199"),
        (plain, evidence_of(lrm.CMP(), COUNTS + 1, dispersion=1.0), "their values differ"),
        (series(1, COUNTS), series(2, COUNTS), "199 values and the other 198"),
        (series(1, COUNTS), series(1, np.r_[9, COUNTS[1:]]), "first counts differ"),
        (network(nx.path_graph(9)), network(nx.star_graph(8)), "their ties differ"),
    ]
    for first, second, message in pairs:
        with pytest.raises(ValueError, match=f"different data.*{message}"):
            lrm.compare_evidence({"first": first, "second": second})
    assert len(lrm.compare_evidence({"one": series(1, COUNTS[1:]), "two": series(2, COUNTS)})) == 2


@doubtful
def test_models_that_drop_other_rows_are_not_compared():
    table = pd.DataFrame({"y": COUNTS, "x": np.sin(np.arange(200)), "z": np.cos(np.arange(200))})
    first, second = np.flatnonzero(COUNTS == 2)[:2]
    table.loc[first, "x"] = table.loc[second, "z"] = np.nan

    def evidences(data):
        models = {x: lrm.regression(f"y ~ {x}", data, family="poisson", missing="drop") for x in "xz"}
        return {name: lrm.evidence(model, **QUIET) for name, model in models.items()}

    with pytest.raises(ValueError, match="their dropped rows differ"):
        lrm.compare_evidence(evidences(table))
    assert len(lrm.compare_evidence(evidences(table.dropna()))) == 2


@doubtful
def test_two_families_of_the_same_answers_are_compared(rng):
    answers = rng.integers(1, 3, (60, 3))
    families = {"binary": lrm.IsingNetwork(), "ordinal": lrm.OrdinalNetwork()}
    assert len(lrm.compare_evidence({name: evidence_of(x, answers) for name, x in families.items()})) == 2


def test_a_density_is_not_compared_with_a_probability():
    with pm.Model() as normal:
        pm.Normal("y", 3, 1.7, observed=COUNTS)
    evidences = {"normal": lrm.evidence(normal), "counts": lrm.evidence(counts_model(), **QUIET)}
    assert evidences["normal"].log == pytest.approx(stats.norm.logpdf(COUNTS, 3, 1.7).sum())
    with pytest.raises(ValueError, match="one gives a density"):
        lrm.compare_evidence(evidences)


@pytest.mark.filterwarnings("ignore:The counts are less spread")
def test_a_vague_prior_that_decides_is_named():
    table = pd.DataFrame({"x": np.tile([-1.0, 1.0], 100), "y": np.tile([2, 3, 3, 3, 3, 3, 3, 4], 25)})

    def comparison(sd):
        priors = {"y ~ 1": [2.0], "y ~ x": [2.0, sd]}
        models = {
            formula: lrm.regression(formula, table, family="poisson", priors={"coef": pm.Normal.dist(0, sds)})
            for formula, sds in priors.items()
        }
        return lrm.compare_evidence({name: lrm.evidence(model, **QUIET) for name, model in models.items()})

    assert comparison(0.1).index[0] == "y ~ x"
    with pytest.warns(lrm.LRMWarning, match=r"vague prior on coef\[x\] costs it"):
        assert comparison(100.0).index[0] == "y ~ 1"


@pytest.mark.slow
def test_a_first_order_transition_on_the_path_is_a_warning(monkeypatch):
    monkeypatch.setattr(path, "MOST_WORK", 2e7)
    family = lrm.Potts(12, "periodic")
    grid = family.simulate((24, 24), coupling=1.8, sweeps=300, random_seed=1)
    with pytest.warns(lrm.LRMWarning) as caught:
        evidence_of(family, grid, coupling=1.8)
    assert any("meets a phase transition" in str(each.message) for each in caught)


@pytest.mark.slow
def test_an_error_that_cannot_be_afforded_is_a_warning(monkeypatch):
    monkeypatch.setattr(path, "MOST_WORK", 1e5)
    grid = lrm.Ising().simulate((200, 200), field=0, coupling=0.3, random_seed=1)
    with pytest.warns(lrm.LRMWarning, match="log evidence has a Monte Carlo error of"):
        assert evidence_of(lrm.Ising(), grid, field=0.0, coupling=0.3).error > 0.5
