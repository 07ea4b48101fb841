"""The models that have no evidence, or whose constants are not known."""

import pymc as pm
from pymc.distributions.transforms import CircularTransform
from pytensor.graph import ancestors
from pytensor.graph.basic import Variable

from pymc_lrm._common import listing
from pymc_lrm.rewriter.fields.field_block import find_fields
from pymc_lrm.rewriter.graph.reader import ModelReader
from pymc_lrm.rewriter.plan import Analysis

_IMPROPER = pm.Flat.rv_type, pm.HalfFlat.rv_type, pm.ICAR.rv_type
_UNNORMALISED = pm.CAR.rv_type, pm.Simulator.rv_type  # in PyMC's log-density


def require_evidence(analysis: Analysis) -> None:
    model = analysis.reader.model
    if fields := find_fields(model):
        raise ValueError(
            f"The evidence is not offered with a latent field, here {listing(fields)}: it would be a sum "
            "over all labellings. Compare such models by their predictive checks."
        )
    if bare := [x for x in model.potentials if all(x is not term.potential for term in analysis.terms)]:
        raise ValueError(
            f"The constant of a pm.Potential is unknown, so a model with {listing(bare)} has no evidence. "
            "Write it as a distribution, such as pm.Truncated, lrm.ContinuousBernoulli or pm.CustomDist."
        )
    if not analysis.terms and not model.observed_RVs:
        raise ValueError("The model has no observed data, so it has no evidence.")
    for term in analysis.terms:
        if "weights" in term.record.loss.diagnostics or term.record.data.has_fractions:
            kind = "fractional" if term.record.data.has_fractions else "robust"
            raise ValueError(
                f"{term.name} has {kind} weights, and a weighted likelihood is not the probability of any "
                "data. Leave out the weights for the evidence."
            )
    for variable in model.free_RVs:
        if _is_made_from(variable, _IMPROPER, analysis.reader):
            raise ValueError(
                f"The prior of {variable.name} is improper, so the evidence has an arbitrary constant. Give "
                "it a proper prior that you believe: a Bayes factor depends on its width."
            )


def require_normalised(variable: Variable, reader: ModelReader) -> None:
    """Of a variable whose density is PyMC's."""
    if _is_made_from(variable, _UNNORMALISED, reader):
        raise ValueError(
            f"PyMC's density of {variable.name} does not integrate to 1, so the evidence would be off by an "
            "unknown constant. Give it another distribution."
        )
    transform = reader.model.rvs_to_transforms.get(variable)
    is_free = variable in reader.free
    if is_free and (isinstance(transform, CircularTransform) or not reader.has_default_transform(variable)):
        raise ValueError(
            f"The transform '{transform.name}' of {variable.name} leaves its prior without a known constant. "
            "State any bounds in the prior itself, as pm.Truncated does."
        )


def _is_made_from(variable: Variable, kinds: tuple[type, ...], reader: ModelReader) -> bool:
    """Such as the first step of a random walk."""
    others = reader.free.union(reader.observed) - {variable}
    parts = (part for part in ancestors([variable], others) if part not in others and part.owner)
    return any(isinstance(part.owner.op, kinds) for part in parts)
