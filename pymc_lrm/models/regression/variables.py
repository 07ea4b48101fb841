"""A regression's variables, with the user's priors or else the defaults."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_lrm._common import listing
from pymc_lrm.data.alignment import in_order
from pymc_lrm.distributions.covariance import correlation_matrix, group_covariance, lkj_shapes
from pymc_lrm.inference.evidence.vague_priors import as_default
from pymc_lrm.laws.base import Parameter
from pymc_lrm.models.regression.formula_family import FormulaDesign, FormulaRegression
from pymc_lrm.models.regression.predictors import Grouping
from pymc_lrm.models.regression.weak_priors import GROUP_FREEDOM, LKJ_CONCENTRATION, RandomEffects, WeakPrior

_RESERVED = ("chain", "draw", "row", "sample")  # dimensions of results


def check_prior_names(priors: Any, design: FormulaDesign) -> Mapping[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be a dict from the names of variables to priors, not {priors!r}.")
    effects = {each.name("effect") for each in design.groupings}
    known = [name for name in design.layout.labels if name not in effects]
    if design.shared and design.shared.to_dispersion:
        known.append("dispersion")
        if {"dispersion", design.shared.name} <= set(priors or {}):
            raise ValueError(
                f"Give a prior to dispersion or to {design.shared.name}, not both: each fixes the other."
            )
    known += [each.name("sd") for each in design.groupings]
    known += [each.name("corr") for each in design.groupings if each.is_correlated]
    if unknown := [name for name in priors or {} if name not in known]:
        raise ValueError(f"priors has {listing(unknown)}, but this model's are {listing(known, 20)}.")
    return priors or {}


def unchosen(names: Iterable[str], chosen: Mapping[str, Any], design: FormulaDesign) -> list[str]:
    """The parameters that keep their default priors."""
    replaced = set(chosen)
    if design.shared and "dispersion" in chosen:
        replaced.add(design.shared.name)
    return [name for name in names if name not in replaced]


def term_name(response: str, model: pm.Model) -> str:
    """The response's own, unless PyMC or netCDF could not hold it beside the model's other names."""
    name = re.sub(r"/|::|^:|:$", "_", response)
    is_taken = name in model.named_vars or name in model.coords or name in ("chain", "draw", "row")
    return f"{name}_observed" if is_taken else name


class Variables:
    """Adds them to the model in context."""

    def __init__(self, family: FormulaRegression, chosen: Mapping[str, Any], response: str) -> None:
        self._family = family
        self._chosen = chosen
        self._model = pm.modelcontext(None)
        self._taken = {*_RESERVED, response, *family.design.layout.labels, "dispersion"}

    def parameters(self) -> dict[str, Variable]:
        """The family's parameters, by name."""
        design = self._family.design
        priors = self._family.priors
        found = {
            each.name: self._coefficients(each.name, each.fixed.labels, priors[each.name])
            for each in design.predictors
            if each.fixed.labels
        }
        if design.shared:
            found[design.shared.name] = self._dispersion(design.shared, priors[design.shared.name])
        elif "dispersion_coef" in found:
            pm.Deterministic("dispersion", pt.exp(found["dispersion_coef"]), dims="dispersion_coef_dim")
        for each in design.groupings:
            name = each.name("effect")
            found[name] = self._effects(each, self._family.pools[name]).ravel()
        return found

    def _dim(self, name: str, labels: Sequence[Any]) -> str:
        self._model.add_coord(name, labels)
        return name

    def _coefficients(self, name: str, labels: Sequence[str], prior: WeakPrior) -> Variable:
        dims = (self._dim(f"{name}_dim", labels),)
        if name in self._chosen:
            return self._replaced(name, dims)
        return as_default(pm.MvNormal(name, prior.mean, cov=prior.covariance, dims=dims))

    def _dispersion(self, shared: Parameter, prior: WeakPrior) -> Variable:
        if shared.of_dispersion and "dispersion" in self._chosen:
            return shared.of_dispersion(self._replaced("dispersion", ()))
        if shared.name in self._chosen:
            variable = self._replaced(shared.name, ())
        else:
            variable = as_default(pm.HalfNormal(shared.name, np.sqrt(prior.covariance.item())))
        if shared.to_dispersion:
            pm.Deterministic("dispersion", shared.to_dispersion(variable))
        return variable

    def _effects(self, grouping: Grouping, pool: RandomEffects) -> Variable:
        factor = grouping.factor.replace("/", "_")
        if factor in self._taken:
            factor += "_levels" if f"{factor}_dim" in self._model.coords else "_dim"
        levels = self._dim(factor, grouping.level_labels)
        name = grouping.name("sd")
        dims = (self._dim(f"{name}_dim", grouping.labels),) if len(grouping.labels) > 1 else ()
        if name in self._chosen:
            sd = self._replaced(name, dims)
        else:
            sd = as_default(
                pm.HalfStudentT(name, nu=GROUP_FREEDOM, sigma=pool.units.squeeze(), dims=dims or None)
            )
        if not grouping.is_correlated:
            return pm.Normal(grouping.name("effect"), 0.0, sd, dims=(levels, *dims))
        width = len(grouping.labels)
        covariance = group_covariance(sd, self._partials(grouping), width)
        return pm.MvNormal(grouping.name("effect"), np.zeros(width), cov=covariance, dims=(levels, *dims))

    def _partials(self, grouping: Grouping) -> Variable:
        name = grouping.name("corr")
        concentration = self._chosen.get(name, LKJ_CONCENTRATION)
        if not isinstance(concentration, Real) or not 0 < float(concentration) < np.inf:
            raise ValueError(f"priors[{name!r}] must be LKJ's concentration, above 0, not {concentration!r}.")
        width = len(grouping.labels)
        dim = self._dim(f"{name}_dim", [", ".join(pair) for pair in combinations(grouping.labels, 2)])
        shapes = lkj_shapes(float(concentration), width)
        partials = pm.Beta(grouping.name("partial"), shapes, shapes, dims=dim)
        pm.Deterministic(name, correlation_matrix(partials, width)[np.triu_indices(width, 1)], dims=dim)
        return partials

    def _replaced(self, name: str, dims: tuple[str, ...]) -> Variable:
        """From a distribution, a function that makes the variable, or numbers that fix it."""
        prior = self._chosen[name]
        shape = tuple(len(self._model.coords[dim]) for dim in dims)
        if isinstance(prior, Variable):
            return self._model.register_rv(_resized(prior, name, shape), name, dims=dims or None)
        if callable(prior) and not isinstance(prior, type):
            return pt.as_tensor(prior(name, dims or None))
        prior = in_order(prior, self._model.coords[dims[0]] if dims else None, f"priors[{name!r}]")
        if np.asarray(prior).dtype.kind not in "iuf":
            raise TypeError(_forms(name, prior))
        values = np.asarray(prior, dtype=float)
        _require_shape(name, values.shape, shape)
        if not np.isfinite(values).all() or (not name.endswith("coef") and values.min() <= 0):
            raise ValueError(f"priors[{name!r}] cannot fix it at {prior!r}.")
        return pt.constant(np.broadcast_to(values, shape).copy())


def _forms(name: str, prior: Any) -> str:
    return (
        f"priors[{name!r}] must be a distribution such as pm.Normal.dist(0, 1), a function of the name and "
        f"the dims that makes the variable, or a number that fixes it. It is {prior!r}."
    )


def _require_shape(name: str, own: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if own not in ((), (1,) * len(shape), shape):
        raise ValueError(f"priors[{name!r}] has shape {own}, but {name} has shape {shape}.")


def _resized(prior: Variable, name: str, shape: tuple[int, ...]) -> Variable:
    """A new variable, so that the user's can serve again."""
    if prior.name is not None or not hasattr(prior.owner and prior.owner.op, "ndim_supp"):
        raise TypeError(_forms(name, prior))
    own = prior.type.shape if None not in prior.type.shape else tuple(map(int, prior.shape.eval()))
    _require_shape(name, own, shape)
    return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
