"""A free variable in terms of its own atoms, as polynomials and as numbers.

Every random location and scale is taken out of the prior, as ``location + scale·atom``. After that, centred
and non-centred models are the same polynomial.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.atoms import Atoms
from pymc_lrm.rewriter.polynomials import PolynomialMap
from pymc_lrm.rewriter.priors.law import Blend, Law
from pymc_lrm.rewriter.priors.transforms import Transform
from pymc_lrm.rewriter.refusals import DeclinedError, UnsuitableError


@dataclass(frozen=True)
class Independent:
    """Entries that are each ``location + scale·atom``. All three arrays have their shape."""

    numbers: Array  # of the atoms
    location: Array
    scale: Array

    @cached_property
    def _maps(self) -> tuple[PolynomialMap, PolynomialMap]:
        return PolynomialMap(list(self.location.flat)), PolynomialMap(list(self.scale.flat))

    def polynomials(self) -> Array:
        scaled = map(poly.multiply, self.scale.flat, map(poly.atom, self.numbers.ravel().tolist()))
        return poly.array_of(map(poly.add, self.location.flat, scaled), self.numbers.shape)

    def values(self, atoms: Array) -> Array:
        location, scale = self._maps
        values = location(atoms) + scale(atoms) * atoms[:, self.numbers.ravel()]
        return values.reshape(len(atoms), *self.numbers.shape)

    def read(self, atoms: Array, values: Array) -> None:
        location, scale = self._maps
        flat = np.reshape(values, (*atoms.shape[:-1], self.numbers.size))
        atoms[..., self.numbers.ravel()] = (flat - location(atoms)) / scale(atoms)

    def has_positive_scales(self, atoms: Array) -> bool:
        return bool(np.all(self._maps[1](atoms) > 0))


@dataclass(frozen=True)
class Blending:
    """From independent entries along a last axis to correlated ones: ``offset + loading @ entries``."""

    loading: Array
    offset: Array  # polynomials, (*batch, entries)

    @cached_property
    def _offset(self) -> PolynomialMap:
        return PolynomialMap(list(self.offset.flat))

    @cached_property
    def _given_loading(self) -> PolynomialMap:
        return PolynomialMap(list(self.loading.flat))

    @cached_property
    def _fixed_inverse(self) -> Array:
        return np.linalg.pinv(self.loading)

    def _loading_at(self, atoms: Array) -> Array:
        if not poly.is_random(self.loading):
            return self.loading
        return self._given_loading(atoms).reshape(self.loading.shape)

    def polynomials(self, entries: Array) -> Array:
        mixed = poly.matmul(self.loading, entries[..., None])
        return poly.array_of(map(poly.add, self.offset.flat, mixed.flat), self.offset.shape)

    def values(self, atoms: Array, entries: Array) -> Array:
        """The conditioning values, and so the loading, are the same in every row of ``atoms``."""
        mixed = np.moveaxis(self._loading_at(atoms[0]) @ np.moveaxis(entries, 0, -1), -1, 0)
        return self._offset(atoms).reshape(mixed.shape) + mixed

    def entries(self, atoms: Array, values: Array) -> Array:
        draws = atoms.shape[:-1]
        centred = np.reshape(values, (*draws, -1)) - self._offset(atoms)
        centred = centred.reshape(*draws, *self.offset.shape, 1)
        if poly.is_random(self.loading):
            return np.linalg.solve(self._loading_at(np.atleast_2d(atoms)[0]), centred)
        return self._fixed_inverse @ centred


@dataclass(frozen=True)
class StandardForm:
    """Independent entries, which may then be mixed, or exponentiated."""

    shape: tuple[int, ...]
    independent: Independent
    transform: Transform
    mixing: Blending | None = None
    exponentiated: bool = False

    def polynomials(self) -> Array:
        """Before any exponential."""
        entries = self.independent.polynomials()
        return entries if self.mixing is None else self.mixing.polynomials(entries).reshape(self.shape)

    def affine_values(self, atoms: Array) -> Array:
        """For each row of atoms, before any exponential."""
        entries = self.independent.values(atoms)
        values = entries if self.mixing is None else self.mixing.values(atoms, entries)
        return values.reshape(len(atoms), *self.shape)

    def values(self, atoms: Array) -> Array:
        return np.exp(self.affine_values(atoms)) if self.exponentiated else self.affine_values(atoms)

    def read(self, atoms: Array, value: Array) -> None:
        """Set its own atoms from its value, in place. Those of its parents must be set already.

        Both may have the draws along a first axis.
        """
        value = np.log(value) if self.exponentiated else value
        self.independent.read(atoms, value if self.mixing is None else self.mixing.entries(atoms, value))


def standardise(
    variable: Variable, shape: tuple[int, ...], prior: Law | Blend, transform: Transform, atoms: Atoms
) -> StandardForm:
    """Give the variable its atoms."""
    if isinstance(prior, Law):
        return StandardForm(
            shape, _independent(variable, shape, prior, atoms), transform, None, prior.exponentiated
        )
    size = prior.loading.shape[-2]
    batch = next(shape[:k] for k in reversed(range(len(shape))) if np.prod(shape[k:]) == size)
    parts = [
        _independent(variable, (*batch, part.width), part.law, atoms) for part in prior.parts if part.width
    ]
    if not parts:
        raise UnsuitableError("has no free entry")
    _check_parameters(variable, prior.offset, 1.0, atoms)
    joined = Independent(
        np.concatenate([part.numbers for part in parts], axis=-1),
        np.concatenate([part.location for part in parts], axis=-1),
        np.concatenate([part.scale for part in parts], axis=-1),
    )
    offset = np.broadcast_to(poly.lift(prior.offset), shape).reshape(*batch, size)
    return StandardForm(shape, joined, transform, Blending(prior.loading, offset))


def _independent(variable: Variable, shape: tuple[int, ...], law: Law, atoms: Atoms) -> Independent:
    location, scale, standard = _split(law, variable)
    _check_parameters(variable, location, scale, atoms)
    numbers = atoms.add(variable, shape, standard).numbers
    independent = Independent(numbers, *(np.broadcast_to(poly.lift(x), shape) for x in (location, scale)))
    if not law.normalised:
        for entry in independent.scale.flat:
            atoms.weigh_by(entry)
    return independent


def _split(law: Law, variable: Variable) -> tuple[Any, Any, Law]:
    """The random location and scale of a prior, and what they leave: the law of the atoms."""
    random_location = poly.is_random(law.location)
    random_scale = poly.is_random(law.scale)
    if not random_scale and not np.all(np.asarray(law.scale) > 0):
        raise ValueError(
            f"The prior of {variable.name} has a scale that is not positive: {np.min(law.scale)}."
        )
    if np.any(np.asarray(law.lower) >= law.upper):
        raise ValueError(f"The prior of {variable.name} has a lower bound that is not below its upper bound.")
    if not random_location and not random_scale:
        return 0.0, 1.0, law
    bounds = np.asarray(law.lower), np.asarray(law.upper)
    # Any other truncation has a normalising constant that changes with the random parameters.
    if not all(np.all(np.isinf(bound) | (not random_location and bound == law.location)) for bound in bounds):
        raise UnsuitableError("is truncated, and has a random mean or a random scale")
    if not random_scale:
        return law.location, 1.0, replace(law, location=0.0)
    lower, upper = (np.where(np.isinf(bound), bound, 0.0) for bound in bounds)
    return law.location, law.scale, replace(law, location=0.0, scale=1.0, lower=lower, upper=upper)


def _check_parameters(variable: Variable, location: Any, scale: Any, atoms: Atoms) -> None:
    """A scale must be positive by construction, and a LogNormal is known only through its log."""
    unknown = [source.variable for source in atoms.sources_in(location) if source.logs is not None]
    unknown += [
        source.variable for source in atoms.sources_in(scale) if not (source.is_given or source.is_scale)
    ]
    if unknown:
        raise DeclinedError(
            unknown, f"is a parameter of {variable.name}, and its prior has no exact update there"
        )
