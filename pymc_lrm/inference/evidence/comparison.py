"""``lrm.compare_evidence``."""

from collections.abc import Mapping
from itertools import combinations

import pandas as pd
import scipy

from pymc_lrm._common import listing, warn
from pymc_lrm.inference.evidence.evidence import Evidence

_DECISIVE = 1.0  # a log Bayes factor, below which Kass and Raftery see nothing worth a mention
_ADVICE = {
    "orders_or_first_counts": "A series models only the counts after its longest lag, so cut the first few "
    "from one that has shorter lags.",
    "earlier_waves": "The first waves are only conditioned on, so leave them out of a model that has no "
    "past.",
    "dropped_rows": "Drop the rows that any of the models lacks, before fitting them.",
}


def compare_evidence(evidences: Mapping[str, Evidence]) -> pd.DataFrame:
    """Bayes factors and posterior probabilities of models for the same data.

    It warns if a model loses only because of a default or vague prior that the best one does not share.

    Parameters
    ----------
    evidences : dict
        From each model's name to its `evidence`.

    Returns
    -------
    DataFrame
        By name, with the best first: ``log_evidence``, its ``error``, ``log_bayes_factor`` against the best,
        and ``probability`` if the models were equally probable beforehand.

    Raises
    ------
    ValueError
        If they are of different data, as are series that condition on different first counts.

    References
    ----------
    Kass and Raftery (1995). Bayes factors. Journal of the American Statistical Association 90, 773–795.

    Examples
    --------
    >>> def evidence_with(dispersion):
    ...     with pm.Model():
    ...         given = {"log_rate": pm.Normal("log_rate", 1, 1), "dispersion": dispersion}
    ...         pm.LRMPotential("y", lrm.CMP(), **given, observed=[2, 3, 4, 1] * 50)
    ...         return lrm.evidence(random_seed=1)
    >>> lrm.compare_evidence({"Poisson": evidence_with(1), "narrower": evidence_with(2)}).index[0]
    'narrower'
    """
    _require_comparable(evidences)
    ranked = dict(sorted(evidences.items(), key=lambda item: -item[1].log))
    best, *others = ranked
    for name in others:
        _warn_if_priors_decide(best, name, ranked)
    columns = {"log_evidence": [x.log for x in ranked.values()], "error": [x.error for x in ranked.values()]}
    table = pd.DataFrame(columns, pd.Index(list(ranked), tupleize_cols=False))
    table["log_bayes_factor"] = table["log_evidence"] - ranked[best].log
    table["probability"] = scipy.special.softmax(table["log_bayes_factor"].to_numpy())
    return table


def _require_comparable(evidences: Mapping[str, Evidence]) -> None:
    if not isinstance(evidences, Mapping):
        raise TypeError(f"evidences must be a dict from names to evidences, not {type(evidences).__name__}.")
    if not evidences:
        raise ValueError("evidences is empty.")
    for name, own in evidences.items():
        if not isinstance(own, Evidence):
            raise TypeError(f"{name!r} must be a result of lrm.evidence, not {type(own).__name__}.")
    for first, second in combinations(evidences, 2):
        if difference := evidences[first]._data.difference(evidences[second]._data):
            kinds = {*evidences[first]._data.arrangements, *evidences[second]._data.arrangements}
            advice = " ".join(text for kind, text in _ADVICE.items() if kind in kinds)
            raise ValueError(
                f"{first!r} and {second!r} are evidences of different data: {difference}. "
                f"{advice or 'Fit all to the same observations.'}"
            )


def _warn_if_priors_decide(best: str, name: str, evidences: Mapping[str, Evidence]) -> None:
    """Both models may narrow the priors that are theirs alone, so that like costs cancel."""
    winner, loser = evidences[best], evidences[name]
    own = sorted(loser._priors.not_in(winner._priors), key=lambda entry: -entry.cost)
    gain = sum(entry.cost for entry in own) - sum(
        entry.cost for entry in winner._priors.not_in(loser._priors)
    )
    margin = winner.log - loser.log
    if gain > _DECISIVE and margin - gain < _DECISIVE:
        warn(
            f"{name!r} loses to {best!r} by {margin:.1f} in the log, but the width of its default or vague "
            f"prior on {listing(entry.label for entry in own)} costs it about {gain:.1f}. So that prior "
            "decides the Bayes factor. Give one that says how large an effect you expect."
        )
