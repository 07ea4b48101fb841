"""The simulated likelihoods behind a model's latest exact draws, which its evidence can use again.

They are held only while the model is, and are given out only for those very draws.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm

from pymc_lrm._common import Array
from pymc_lrm._compat import Result
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.rewriter.terms import Term, TermLoss, TermRecord

_LATEST: WeakKeyDictionary[TermRecord, tuple[Array, TermLoss]] = WeakKeyDictionary()


def remember(term: Term, etas: Array, loss: TermLoss) -> None:
    _LATEST[term.record] = etas[0].copy(), loss


def recall(result: Result, terms: Sequence[Term], model: pm.Model) -> dict[Term, TermLoss] | None:
    """None unless this result was drawn under remembered likelihoods of all the terms."""
    losses = {}
    for term in terms:
        first, loss = _LATEST.get(term.record, (np.empty(0), None))
        if loss is None or not np.array_equal(first, TermDraws.read(result, term, model, slice(1)).etas[0]):
            return None
        losses[term] = loss
    return losses
