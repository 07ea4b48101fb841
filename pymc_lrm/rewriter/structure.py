"""The proven form of η in a model's variables, before any loss is attached."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, listing
from pymc_lrm._linalg import independent_columns
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.design import Design
from pymc_lrm.rewriter.expansion import DeclinedError, Expansion
from pymc_lrm.rewriter.joint_prior import JointPrior
from pymc_lrm.rewriter.polynomials import Polynomial, PolynomialMap
from pymc_lrm.rewriter.priors.transforms import Transform
from pymc_lrm.rewriter.roles import Multiplier, Roles
from pymc_lrm.symbolic.reader import ModelReader


class Structure:
    """How some η's depend on the free variables that are not ``given``. Raises `DeclinedError` if unsure."""

    def __init__(
        self,
        reader: ModelReader,
        etas: Sequence[Variable],
        given: Collection[Variable],
        tilts: Sequence[Variable] = (),
    ) -> None:
        self._expansion = expand = Expansion(reader, given)
        self.roles = Roles(expand.atoms)
        self.designs = [Design(poly.lift(expand(eta)), self.roles) for eta in etas]
        self.tilts = tilts
        slopes = poly.combine((1.0, self._slope(tilt)) for tilt in self.tilts)
        self.roles.complete()
        self._check_joint_priors()
        self.prior = JointPrior(self.roles, slopes)
        self.variables = list(expand.variables)
        self._maps = {
            variable: (PolynomialMap(list(form.location.flat)), PolynomialMap(list(form.scale.flat)))
            for variable, form in expand.variables.items()
        }

    def _slope(self, tilt: Variable) -> Polynomial:
        """A linear potential on Uniform variables: the usual way to write a continuous Bernoulli prior."""
        declined = DeclinedError(self._expansion.reader.sources(tilt), f"also feeds {tilt.name}")
        try:
            total = poly.combine((1.0, entry) for entry in poly.lift(self._expansion(tilt)).flat)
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
                raise self.roles.decline(dict(multiplier.factors), f"multiplies the MvNormal {name}")

    @property
    def givens(self) -> list[Variable]:
        """The tensors whose values must be supplied."""
        return [source.variable for source in self.roles.atoms.sources if source.is_given]

    @property
    def is_hierarchical(self) -> bool:
        """Whether any prior has a random parameter."""
        return any(map(self._expansion.reader.parents, self.variables))

    def blank_atoms(self, givens: Sequence[Array] = ()) -> Array:
        """A vector of atoms in which only the given ones are set."""
        return self.with_givens(np.ones(len(self.roles.atoms)), givens)

    def with_givens(self, atoms: Array, givens: Sequence[Array]) -> Array:
        atoms = atoms.copy()
        for source, value in zip([s for s in self.roles.atoms.sources if s.is_given], givens, strict=False):
            atoms[source.numbers] = value
        return atoms

    def values(self, rng: np.random.Generator, states: State, blank: Array) -> dict[Variable, Array]:
        """The model's variables at each of many states."""
        atoms = np.tile(blank, (len(states.slab), 1))
        self.prior.write(rng, states, atoms)
        values = {}
        for variable, (location, scale) in self._maps.items():
            form = self._expansion.variables[variable]
            value = location(atoms) + scale(atoms) * atoms[:, form.source.numbers.ravel()]
            value = np.exp(value) if form.exponentiated else value
            values[variable] = value.reshape(len(atoms), *form.source.numbers.shape).astype(variable.dtype)
        return values

    def place(self, variable: Variable) -> tuple[Array, bool]:
        """Under fixed priors: where its entries lie in θ, and whether it is their exponential."""
        form = self._expansion.variables[variable]
        return np.searchsorted(self.prior.coefficients, form.source.numbers), form.exponentiated

    def atoms_at(self, values: Mapping[Variable, Array], blank: Array) -> Array:
        atoms = blank.copy()
        for variable in self.variables:
            self._read_into(atoms, variable, values[variable])
        return atoms

    def _read_into(self, atoms: Array, variable: Variable, value: Array) -> None:
        form = self._expansion.variables[variable]
        location, scale = self._maps[variable]
        value = np.ravel(np.log(value) if form.exponentiated else value)
        atoms[form.source.numbers.ravel()] = (value - location(atoms)) / scale(atoms)

    def moved_to(self, rng: np.random.Generator, state: State, initial: Mapping[Variable, Array]) -> State:
        """The state with some variables set to a user's initial values. The other atoms stay as they are."""
        if not initial.keys() & set(self.variables):
            return state
        atoms = self.blank_atoms()[None]
        self.prior.write(rng, State(*(part[None] for part in state)), atoms)
        (atoms,) = atoms
        for variable in filter(initial.__contains__, self.variables):
            source = self._expansion.variables[variable].source
            value = _broadcast(initial[variable], source.numbers.shape, variable.name)
            with np.errstate(all="ignore"):
                self._read_into(atoms, variable, value)
            if source.law is not None and not source.law.supports(atoms[source.numbers]):
                raise ValueError(f"The initial value of {variable.name} lies outside its prior: {value}.")
        return self.prior.read(rng, atoms)

    def require_proper(self, precision: Array) -> None:
        """Flat priors need the data to identify their variables."""
        flat = np.flatnonzero(self.prior.is_flat)
        loose = flat[independent_columns(precision[np.ix_(flat, flat)])[1]] if len(flat) else flat
        if len(loose):
            names = {
                self.roles.atoms.owners[number].variable.name for number in self.prior.coefficients[loose]
            }
            raise ValueError(
                f"The posterior is improper: the data do not identify {listing(sorted(names))}, and the "
                "prior is flat. Use a proper prior."
            )

    def scales_are_positive(self, atoms: Array) -> bool:
        return all(np.all(scale(atoms) > 0) for _, scale in self._maps.values())

    def transform(self, variable: Variable) -> Transform:
        return self._expansion.variables[variable].transform

    def role(self, variable: Variable) -> str:
        numbers = set(self._expansion.variables[variable].source.numbers.ravel().tolist())
        roles = {"indicator": self.roles.indicators, "chance": self.roles.chances, "scale": self.roles.scales}
        return next((role for role, members in roles.items() if numbers.intersection(members)), "coefficient")


def _broadcast(value: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"The initial value of {name} has shape {value.shape}, not {shape}.") from None
