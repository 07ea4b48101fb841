"""Write tensors as polynomials in independent atoms: the proof of affinity.

Every variable with a random location or scale is rewritten as ``location + scale·u``. After that, centred
and non-centred models are the same polynomial, and all that remains is to read off its form.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_lrm._common import Array
from pymc_lrm.rewriter import operations
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.atoms import Atoms, Source
from pymc_lrm.rewriter.priors.rules import Law, UnsuitableError, read_prior
from pymc_lrm.rewriter.priors.transforms import Transform, read_transform
from pymc_lrm.symbolic.reader import ModelReader, is_packaged
from pymc_lrm.symbolic.substitution import unpack


class DeclinedError(Exception):
    """These variables have no closed form, and go to PyMC's own samplers."""

    def __init__(self, variables: Iterable[Variable], reason: str) -> None:
        super().__init__(reason)
        self.variables, self.reason = set(variables), reason


@dataclass(frozen=True)
class Standardised:
    """A free variable as ``location + scale·atoms``, or the exponential of that."""

    source: Source
    location: Array
    scale: Array
    exponentiated: bool
    transform: Transform


class Expansion:
    """Subgraphs that depend on ``given`` variables alone become atoms of their own, however nonlinear."""

    def __init__(self, reader: ModelReader, given: Collection[Variable]) -> None:
        self.reader, self.given = reader, frozenset(given)
        self.atoms = Atoms()
        self.variables: dict[Variable, Standardised] = {}  # parents first
        self._expanded: dict[Variable, Any] = {}

    def __call__(self, variable: Variable) -> Any:
        """A constant's value, or else an array of polynomials."""
        if variable not in self._expanded:
            sources = self.reader.sources(variable)
            if not sources:
                value = self.reader.constant(variable)
                self._expanded[variable] = np.asarray(value) if np.isscalar(value) else value
            elif sources <= self.given:
                self._expanded[variable] = self._given(variable)
            else:
                try:
                    self._expand(variable)
                except UnsuitableError as fault:
                    raise DeclinedError(sources - self.given, str(fault)) from None
        return self._expanded[variable]

    def _given(self, variable: Variable) -> Array:
        if not hasattr(variable.type, "shape"):  # an index or a slice: fit for nothing but to be declined
            return poly.array_of([{}], ())
        if not self.reader.has_fixed_shape(variable):
            raise UnsuitableError("is combined with something whose shape depends on values")
        if self._is_stack(variable):  # looking inside keeps its constants known
            return self._apply(variable.owner)[0]
        return self.atoms.add(variable, self.reader.shape(variable))

    def _is_stack(self, variable: Variable) -> bool:
        node = variable.owner
        if variable in self.reader.free or type(node.op) not in operations.STACKING:
            return False
        parts = [part for part in node.inputs if self.reader.sources(part)]
        return all(part.dtype.startswith("float") and self.reader.has_fixed_shape(part) for part in parts)

    def _apply(self, node: Apply) -> list[Array]:
        return operations.apply(node, list(map(self, node.inputs)), self.atoms, self.reader.perform)

    def _expand(self, variable: Variable) -> None:
        node = variable.owner
        if variable in self.reader.free:
            self._expanded[variable] = self._standardise(variable)
        elif variable in self.reader.observed:
            self._expanded[variable] = self(self.reader.observed[variable])
        elif is_packaged(node.op):
            self._expanded.update(zip(node.outputs, map(self, unpack(node)), strict=True))
        else:
            self._expanded.update(zip(node.outputs, self._apply(node), strict=True))

    def _standardise(self, variable: Variable) -> Array:
        shape = self.reader.shape(variable)
        law = read_prior(variable, shape, self)
        transform = read_transform(variable, law, self.reader)
        location, scale, standard = _split(law, variable)
        self._check_parameters(variable, location, scale)
        atoms = self.atoms.add(variable, shape, standard)
        location, scale = (np.broadcast_to(poly.lift(part), shape) for part in (location, scale))
        self.variables[variable] = Standardised(
            self.atoms.sources[-1], location, scale, law.exponentiated, transform
        )
        if standard is not law:
            atoms = poly.array_of(
                map(poly.add, location.flat, map(poly.multiply, scale.flat, atoms.flat)), shape
            )
        return self.atoms.add(variable, shape, logs=atoms) if law.exponentiated else atoms

    def _check_parameters(self, variable: Variable, location: Any, scale: Any) -> None:
        """A scale must be positive by construction, and a LogNormal is known only through its log."""
        in_location, in_scale = (
            [self.atoms.owners[number] for number in poly.atoms_in(poly.lift(part).flat)]
            for part in (location, scale)
        )
        unknown = [s.variable for s in in_location if s.logs is not None]
        unknown += [
            s.variable for s in in_scale if not s.is_given and (s.law is None or s.law.as_scale is None)
        ]
        if unknown:
            raise DeclinedError(
                unknown, f"is a parameter of {variable.name}, and its prior has no exact update there"
            )


def _split(law: Law, variable: Variable) -> tuple[Any, Any, Law]:
    """Take whatever is random out of a prior, leaving the law of the atoms."""
    location, scale = np.asarray(law.location), np.asarray(law.scale)
    if scale.dtype != object and not np.all(scale > 0):
        raise ValueError(f"The prior of {variable.name} has a scale that is not positive: {scale.min()}.")
    if np.any(np.asarray(law.lower) >= law.upper):
        raise ValueError(f"The prior of {variable.name} has a lower bound that is not below its upper bound.")
    if location.dtype != object and scale.dtype != object:
        return 0.0, 1.0, law
    bounds = np.asarray(law.lower), np.asarray(law.upper)
    # Any other truncation has a normalising constant that changes with the random parameters.
    if not all(
        np.all(np.isinf(bound) | (location.dtype != object and bound == location)) for bound in bounds
    ):
        raise UnsuitableError("is truncated, and has a random mean or a random scale")
    if scale.dtype != object:
        return location, 1.0, replace(law, location=0.0)
    lower, upper = (np.where(np.isinf(bound), bound, 0.0) for bound in bounds)
    return location, scale, replace(law, location=0.0, scale=1.0, lower=lower, upper=upper)
