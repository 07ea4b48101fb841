"""The proven form of η in a model's variables, before any loss is attached."""

from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, NoDistributionError, listing
from pymc_lrm._linalg import corner, independent_columns
from pymc_lrm.data.chunks import row_slices
from pymc_lrm.gaussian.hierarchy import State
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.affinity import PolynomialReader
from pymc_lrm.rewriter.graph.reader import ModelReader
from pymc_lrm.rewriter.joint_prior import JointPrior
from pymc_lrm.rewriter.polynomials import ONE, Monomial, Polynomial, PolynomialMap
from pymc_lrm.rewriter.refusals import DeclinedError
from pymc_lrm.rewriter.roles import Multiplier, Roles

_DENSE = 40_000  # entries


class AffineMap:
    """η as offset + matrix·θ, whose entries may depend on conditioning values."""

    def __init__(self, eta: Array, roles: Roles) -> None:
        read = cache(roles.read)
        terms = [(row, *term) for row, polynomial in enumerate(eta) for term in polynomial.items()]
        readings = [read(monomial) for _, monomial, _ in terms]
        self.size = len(eta)
        self.rows = np.array([row for row, _, _ in terms], dtype=int)
        self.weights = np.array([weight for _, _, weight in terms])
        self.atoms = np.array([coefficient or ONE for coefficient, _ in readings], dtype=int)
        self.conditioning: list[Monomial] = [given for _, given in readings]
        self._entries = PolynomialMap(
            [{g: w} for g, w in zip(self.conditioning, self.weights.tolist(), strict=True)]
        )
        if not np.isfinite(self.weights).all():
            raise ValueError("A parameter of an LRMPotential holds NaN or infinity.")

    def at(self, atoms: Array, coefficients: Array) -> tuple[Array, Any]:
        """The offset and the matrix, which is sparse when large. ``coefficients`` are the atoms of θ."""
        entries = self._entries(atoms)
        linear = self.atoms != ONE
        offset = np.bincount(self.rows[~linear], entries[~linear], self.size)
        places = self.rows[linear], np.searchsorted(coefficients, self.atoms[linear])
        shape = self.size, len(coefficients)
        if shape[0] * shape[1] > _DENSE:
            return offset, scipy.sparse.csr_array((entries[linear], places), shape)
        matrix = np.zeros(shape)
        np.add.at(matrix, places, entries[linear])
        return offset, matrix


class Structure:
    """How some η's depend on the free variables that are not ``given``. Raises `DeclinedError` if unsure."""

    def __init__(
        self,
        reader: ModelReader,
        etas: Sequence[Variable],
        given: Collection[Variable],
        tilts: Sequence[Variable] = (),
    ) -> None:
        expand = PolynomialReader(reader, given)
        self.roles = Roles(expand.atoms)
        self.designs = [AffineMap(poly.lift(expand(eta)), self.roles) for eta in etas]
        self.tilts = tilts
        slopes = poly.combine((1.0, self._slope(tilt, expand)) for tilt in self.tilts)
        self.roles.complete()
        self._check_joint_priors()
        self.prior = JointPrior(self.roles, slopes)
        self.forms = expand.forms
        self.variables = list(self.forms)
        self.is_hierarchical = any(map(reader.parents, self.variables))
        self._given_sources = [source for source in expand.atoms.sources if source.is_given]

    def _slope(self, tilt: Variable, expand: PolynomialReader) -> Polynomial:
        """A linear potential on Uniform variables: the usual way to write a continuous Bernoulli prior."""
        declined = DeclinedError(expand.reader.sources(tilt), f"also feeds {tilt.name}")
        try:
            total = poly.combine((1.0, entry) for entry in poly.lift(expand(tilt)).flat)
        except DeclinedError:
            raise declined from None
        total.pop((), None)
        for monomial in total:
            number, power = monomial[0]
            if len(monomial) > 1 or power != 1 or self.roles.coefficients.get(number) != Multiplier():
                raise declined
        return total

    def _check_joint_priors(self) -> None:
        for number, multiplier in self.roles.coefficients.items():
            if self.roles.law(number).precision is not None and multiplier.factors:
                name = self.roles.atoms.owners[number].variable.name
                raise self.roles.decline(dict(multiplier.factors), f"multiplies the large MvNormal {name}")

    @property
    def conditioning(self) -> list[Variable]:
        """The tensors whose values must be supplied."""
        return [source.variable for source in self._given_sources]

    def blank_atoms(self, conditioning: Sequence[Array] = ()) -> Array:
        """A vector of atoms in which only the given ones are set."""
        return self.with_conditioning(np.ones(len(self.roles.atoms)), conditioning)

    def with_conditioning(self, atoms: Array, conditioning: Sequence[Array]) -> Array:
        atoms = atoms.copy()
        for source, value in zip(self._given_sources, conditioning, strict=False):
            atoms[source.numbers] = value
        return atoms

    def values(self, rng: np.random.Generator, states: State, blank: Array) -> dict[Variable, Array]:
        """The model's variables at each of many states."""
        size = len(states.slab)
        values = {
            variable: np.empty((size, *form.shape), variable.dtype) for variable, form in self.forms.items()
        }
        for part in row_slices(size, len(blank)):
            atoms = np.tile(blank, (part.stop - part.start, 1))
            self.prior.write(rng, State(*(field[part] for field in states)), atoms)
            for variable, form in self.forms.items():
                values[variable][part] = form.values(atoms)
        return values

    def affine_map(self, variable: Variable) -> tuple[Array, Array]:
        """Under fixed priors, the variable (or its log) as offset + Σⱼ θⱼ·slopes[j]."""
        size = len(self.prior.coefficients)
        atoms = np.tile(self.blank_atoms(), (size + 1, 1))
        atoms[:, self.prior.coefficients] = np.eye(size + 1, size, k=-1)
        values = self.forms[variable].affine_values(atoms)
        return values[0], values[1:] - values[0]

    def atoms_at(self, values: Mapping[Variable, Array], blank: Array) -> Array:
        atoms = blank.copy()
        for variable, form in self.forms.items():
            form.read(atoms, values[variable])
        return atoms

    def states(self, rng: np.random.Generator, values: Mapping[Variable, Array], blank: Array) -> State:
        """The inverse of `values`."""
        size = len(values[self.variables[0]])
        return self.prior.read(rng, self.atoms_at(values, np.tile(blank, (size, 1))))

    def moved_to(self, rng: np.random.Generator, state: State, initial: Mapping[Variable, Array]) -> State:
        """The state with some variables set to a user's initial values. The other atoms stay as they are."""
        if not initial.keys() & self.forms.keys():
            return state
        atoms = self.blank_atoms()
        self.prior.write(rng, State(*(part[None] for part in state)), atoms[None])
        for variable in filter(initial.__contains__, self.variables):
            value = _broadcast(initial[variable], self.forms[variable].shape, variable.name)
            with np.errstate(all="ignore"):
                self.forms[variable].read(atoms, value)
            own = [source for source in self.roles.atoms.sources if source.variable is variable]
            if not all(source.law is None or source.law.supports(atoms[source.numbers]) for source in own):
                raise ValueError(f"The initial value of {variable.name} lies outside its prior: {value}.")
        return self.prior.read(rng, atoms)

    def require_proper(self, precision: Array) -> None:
        """Flat priors need the data to identify their variables."""
        flat = np.flatnonzero(self.prior.is_flat)
        loose = flat[independent_columns(corner(precision, flat))[1]] if len(flat) else flat
        if len(loose):
            names = {
                self.roles.atoms.owners[number].variable.name for number in self.prior.coefficients[loose]
            }
            raise NoDistributionError(
                f"The posterior is improper: the data do not identify {listing(sorted(names))}, and the "
                "prior is flat. Use a proper prior."
            )

    def scales_are_positive(self, atoms: Array) -> bool:
        return all(form.independent.has_positive_scales(atoms) for form in self.forms.values())

    def role(self, variable: Variable) -> str:
        numbers = set(self.forms[variable].independent.numbers.ravel().tolist())
        roles = {
            "indicator": self.roles.indicators,
            "chance": self.roles.chances,
            "scale": self.roles.scales,
            "correlation": self.roles.partials,
        }
        return next((role for role, members in roles.items() if numbers.intersection(members)), "coefficient")


def _broadcast(value: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"The initial value of {name} has shape {value.shape}, not {shape}.") from None
