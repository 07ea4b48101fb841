import inspect
from functools import partial

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import pymc_lrm as lrm
from forms import rules
from forms.disguises import evenly, forms
from forms.subjects import SUBJECTS
from pymc_lrm.data import alignment
from pymc_lrm.inference import checks
from pymc_lrm.inference.results import labelling
from pymc_lrm.models.lattices.geometry import Map
from pymc_lrm.models.regression.encoding import Terms
from pymc_lrm.models.regression.expressions import Rewriter
from pymc_lrm.rewriter.fields import field_block

every_family = pytest.mark.parametrize("kind", SUBJECTS, ids=lambda kind: kind.__name__)
CONJUGATE = [kind for kind in SUBJECTS if kind is not lrm.Unnormalized]
DISTANCES = evenly([-12, -4, 0.5, 4, 12])


def holds(rule, examples, *strategies):
    """Always on the same examples. A failing one is not shrunk, since each is small and some are slow."""

    @seed(22)
    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.tuples(*strategies))
    def check(arguments):
        rule(*arguments)

    check()


def test_every_exported_family_is_a_subject():
    exported = [getattr(lrm, name) for name in lrm.__all__]
    families = {x for x in exported if inspect.isclass(x) and issubclass(x, lrm.Family)} - {lrm.Family}
    assert families == set(SUBJECTS)


@every_family
def test_a_fit_is_the_same_in_any_form(kind):
    holds(partial(rules.same_fit, kind), 25, forms)


@every_family
def test_a_fit_in_any_form_can_be_saved(kind, uncompiled):
    holds(partial(rules.saved_fit, kind), 4, forms)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONJUGATE, ids=lambda kind: kind.__name__)
def test_every_route_gives_the_posterior_or_says_how_far_off_it_is(kind):
    for route in rules.OWN_ROUTES:
        holds(partial(rules.same_posterior, kind, route), 3, DISTANCES)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONJUGATE, ids=lambda kind: kind.__name__)
def test_so_do_the_routes_through_nuts(kind):
    """Each compiles a model, so the families take turns."""
    route = rules.NUTS_ROUTES[CONJUGATE.index(kind) % len(rules.NUTS_ROUTES)]
    rules.same_posterior(kind, route, 4)


def predictions_agree():
    holds(rules.same_predictions, 25, evenly(rules.EXPRESSIONS), forms, forms)


def hidden_fields_agree():
    holds(rules.same_hidden_field, 10, evenly([False, True]), forms)


@pytest.mark.slow
def test_a_prediction_is_the_same_in_any_form_and_beside_any_rows():
    predictions_agree()


def test_a_hidden_field_is_the_same_in_any_form():
    hidden_fields_agree()


def _ignoring_the_mask(prove):
    def proved(*arguments):
        factor = prove(*arguments)
        return factor._replace(is_masked=np.zeros_like(factor.is_masked))

    return proved


def _routes_agree():
    holds(partial(rules.same_posterior, lrm.ERGM), 25, evenly(["do", "fixed"]), DISTANCES)


FAULTS = {
    "a label that has become text is another label": (
        [(alignment, "_as_read_back", repr), (alignment, "as_text", repr)],
        predictions_agree,
    ),
    "a summary is taken from the new rows": (
        [(Rewriter, "_frozen", lambda self, node: node), (Terms, "_entangled", [])],
        predictions_agree,
    ),
    "whole numbers overflow": ([(Rewriter, "visit_Name", lambda self, node: node)], predictions_agree),
    "labels are stored as they are": ([(labelling, "as_text", lambda label: label)], predictions_agree),
    "a hidden field pairs its sites by position": (
        [(Map, "place", lambda self, labels, name: (None, (), ()))],
        hidden_fields_agree,
    ),
    "pixels under a mask count": (
        [(field_block, "prove_factor", _ignoring_the_mask(field_block.prove_factor))],
        hidden_fields_agree,
    ),
    "the expansion is not checked": ([(checks, "expansion_error", lambda *_: 0.0)], _routes_agree),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_that_is_put_back_is_found(fault, monkeypatch):
    patches, rule = FAULTS[fault]
    for patch in patches:
        monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError):
        rule()
