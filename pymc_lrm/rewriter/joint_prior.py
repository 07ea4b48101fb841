"""Gather the laws of a block's atoms into the arrays that the samplers take."""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._linalg import MOST_DENSE, corner, independent_columns, plus_diagonal
from pymc_lrm.gaussian.hierarchy import Hierarchy, ScalePrior, State
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.atoms import Source
from pymc_lrm.rewriter.polynomials import Polynomial, PolynomialMap
from pymc_lrm.rewriter.priors.law import LAPLACE, Law, Odds
from pymc_lrm.rewriter.roles import Roles


class JointPrior:
    """The prior on θ, which is each coefficient atom times its scales, and the way between θ and the atoms.

    Fixed priors go into ``precision`` and ``shift``; the others into a `Hierarchy`, whose scales are the
    model's own, then the latent variances of Laplace and Student's t priors, then partial correlations.
    A large precision that is diagonal is held as a sparse matrix.
    """

    def __init__(self, roles: Roles, slopes: Polynomial) -> None:
        self._roles = roles
        self.coefficients = np.array(sorted(roles.coefficients), dtype=int)
        self._scales = np.array(list(roles.scales), int)
        self._chances = np.array(sorted(roles.chances), int)
        self._partials = np.array(roles.partials, int)
        multipliers = [roles.coefficients[number] for number in self.coefficients]
        self._switches = np.array([multiplier.indicator or 0 for multiplier in multipliers], int)
        self._exponents = self._exponent_matrix([multiplier.scales for multiplier in multipliers])
        self._mean = self._of_coefficients("location")
        self._sd = self._of_coefficients("scale")
        self._mixing = self._of_coefficients("mixing")
        self.lower = self._of_coefficients("lower")
        self.upper = self._of_coefficients("upper")

        scaled = np.diff(self._exponents.indptr) > 0
        multiplied = scaled | (self._switches > 0)
        slope = self._of_coefficients("slope") + self._take_exponentials(~multiplied)
        for ((number, _),), gain in slopes.items():
            slope[np.searchsorted(self.coefficients, number)] += gain
        self._latent = np.flatnonzero(self._mixing != 0)
        self._varying = multiplied | (self._mixing != 0)
        for source in self._tied_sources():
            self._varying[np.searchsorted(self.coefficients, source.numbers)] = True
        self._check(scaled, multiplied)
        self.precision, self.shift = self._fixed_part(slope)
        self._scale_units = self._gather(attrgetter("scale"))[self._scales]
        self._chance_of = PolynomialMap(
            [self._chance(number) for number in self._switches[self._switches > 0]]
        )
        self.hierarchy = self._build_hierarchy()

    def _of_coefficients(self, field: str) -> Array:
        return self._gather(attrgetter(field))[self.coefficients]

    def _tied_sources(self) -> list[Source]:
        return [x for x in self._roles.atoms.sources if x.law is not None and x.law.partials is not None]

    def _take_exponentials(self, unmultiplied: Array) -> Array:
        """A Laplace density on one side of its centre needs no latent variance: it becomes these slopes."""
        sides = (self.lower >= self._mean) * 1.0 - (self.upper <= self._mean)
        exponential = (self._mixing == LAPLACE) & (sides != 0) & unmultiplied
        slopes = -sides * exponential / self._sd
        self._sd[exponential] = np.inf
        self._mixing[exponential] = 0.0
        return slopes

    @property
    def is_fixed(self) -> bool:
        """Whether the prior is a Gaussian in a box."""
        return not (self._varying.any() or len(self._scales) or len(self._chances))

    @property
    def is_flat(self) -> Array:
        """The coefficients whose prior cannot be normalised."""
        ends = np.isinf(self.lower) & (self.shift <= 0), np.isinf(self.upper) & (self.shift >= 0)
        return ~self._varying & (self.precision.diagonal() == 0) & (ends[0] | ends[1])

    @property
    def is_pooled(self) -> Array:
        """The coefficients that share a scale with another."""
        prior = self.hierarchy
        sizes = np.diff(self.hierarchy.starts)
        return np.isin(np.arange(len(prior.mean)), prior.members[np.repeat(sizes > 1, sizes)])

    def regularised(self, precision: Any) -> Any:
        """With a trace of curvature where a proper prior has none and the data may add none.

        It gives the posterior a Gaussian form, and moves its log-density by under 1e-6.
        """
        linear = np.flatnonzero(~self._varying & (self.precision.diagonal() == 0) & ~self.is_flat)
        if not len(linear) or not len(independent_columns(corner(precision, linear))[1]):
            return precision
        with np.errstate(divide="ignore"):
            reach = np.minimum(self.upper - self.lower, 20 / np.abs(self.shift))[linear]
        reach += np.minimum(np.abs(self.lower), np.abs(self.upper))[linear]
        return plus_diagonal(precision, np.bincount(linear, 1e-6 / reach**2, len(self.shift)))

    def _gather(self, read: Callable[[Law], Any]) -> Array:
        values = np.full(len(self._roles.atoms), np.nan)
        for source in self._roles.atoms.sources:
            if source.law is not None and (value := read(source.law)) is not None:
                values[source.numbers] = value
        return values

    def _entries(self, field: str, length: int) -> Array:
        """A row for each entry of a field that holds a tuple, or None."""

        def entry(k: int, law: Law) -> Any:
            return getattr(law, field) and getattr(law, field)[k]

        return np.array([self._gather(partial(entry, k)) for k in range(length)])

    def _exponent_matrix(self, monomials: list[poly.Monomial]) -> "scipy.sparse.csr_array":
        place = {number: k for k, number in enumerate(self._roles.scales)}
        starts = np.cumsum([0, *map(len, monomials)])
        factors = np.array(
            [(place[number], power) for monomial in monomials for number, power in monomial]
        ).reshape(-1, 2)
        return scipy.sparse.csr_array(
            (factors[:, 1], factors[:, 0].astype(int), starts), (len(monomials), len(place))
        )

    def _check(self, scaled: Array, multiplied: Array) -> None:
        roles = self._roles
        weighed = [n for n in roles.atoms.extra_powers if not roles.atoms.owners[n].is_given]
        if idle := [number for number in weighed if number not in roles.scales]:
            raise roles.decline(idle, "scales a prior that omits its normaliser, and is not a scale of η")
        # A scale mixture keeps its form only if truncated at its centre, and a multiple only if that is 0.
        at_centre = np.all(
            [np.isinf(bound) | (bound == self._mean) for bound in (self.lower, self.upper)], axis=0
        )
        if len(bad := self.coefficients[(self._mixing != 0) & ~at_centre]):
            raise roles.decline(bad, "has a heavy-tailed prior that is truncated away from its centre")
        for j in np.flatnonzero(
            (multiplied & np.isinf(self._sd)) | (scaled & ~(at_centre & (self._mean == 0)))
        ):
            multiplier = roles.coefficients[self.coefficients[j]]
            name = roles.atoms.owners[self.coefficients[j]].variable
            culprits = [number for number, _ in multiplier.scales] or [self._switches[j]]
            raise roles.decline(culprits, f"multiplies {name}, whose prior does not keep its form under that")

    def _fixed_part(self, slope: Array) -> tuple[Any, Array]:
        diagonal = np.where(self._varying, 0.0, self._sd**-2.0)
        joint = [x for x in self._roles.atoms.sources if x.law is not None and x.law.precision is not None]
        is_diagonal = len(diagonal) > MOST_DENSE and not joint
        precision = scipy.sparse.diags_array(diagonal, format="csr") if is_diagonal else np.diag(diagonal)
        for source in joint:
            places = np.searchsorted(self.coefficients, source.numbers.ravel())
            precision[np.ix_(places, places)] = self._roles.law(source.numbers.flat[0]).precision
        return precision, precision @ self._mean + slope

    def _chance(self, indicator: int) -> Polynomial:
        source = self._roles.atoms.owners[indicator]
        chances = np.broadcast_to(self._roles.law(indicator).chance, source.numbers.shape)
        chance = chances.flat[indicator - source.numbers.flat[0]]
        return chance if isinstance(chance, dict) else poly.constant(chance)

    def _build_hierarchy(self) -> Hierarchy:
        log_sd = np.log(self._sd) + self._exponents @ np.log(self._scale_units)
        priors = self.lower, self.upper, self._mean, np.where(self._varying, log_sd, np.nan)
        scales = *self._scale_columns(), self._scale_priors()
        return Hierarchy(*priors, *scales, *self._indicator_groups(), self._ties())

    def _ties(self) -> Array:
        correlated = [np.empty((0, 3), np.int64)]
        partial = len(self._scales) + len(self._latent)
        for source in self._tied_sources():
            length = source.numbers.shape[-1]
            firsts = np.searchsorted(self.coefficients, source.numbers[..., 0].ravel())
            correlated.append(np.column_stack(np.broadcast_arrays(firsts, length, partial)))
            partial += math.comb(length, 2)
        return np.concatenate(correlated)

    def _scale_columns(self) -> tuple[Array, Array, Array]:
        """The exponents by scale. A latent variance enters its one coefficient's sd as a square root."""
        own = self._exponents.tocsc()
        latent = len(self._latent)
        starts = np.append(own.indptr, own.nnz + 1 + np.arange(latent)).astype(np.int64)
        starts = np.append(starts, np.full(len(self._partials), starts[-1]))
        members = np.append(own.indices, self._latent).astype(np.int64)
        return starts, members, np.append(own.data, np.full(latent, 0.5))

    def _scale_priors(self) -> Array:
        own = ScalePrior(*self._entries("as_scale", len(ScalePrior._fields))[:, self._scales])
        extra = [self._roles.atoms.extra_powers.get(number, 0.0) for number in self._scales]
        latent = [_latent_variance(nu) for nu in self._mixing[self._latent]]
        shapes = self._entries("odds", len(Odds._fields))[:, self._partials].T
        partials = [ScalePrior.beta(*pair) for pair in shapes]
        return np.vstack([np.column_stack(own._replace(power=own.power + extra)), *latent, *partials])

    def _indicator_groups(self) -> tuple[Array, Array, Array]:
        """The beta variables make the first groups; every other indicator is a group of its own."""
        group = np.full(len(self.coefficients), -1)
        learnt = len(self._chances)
        for k, j in enumerate(np.flatnonzero(self._switches)):
            shared = poly.atoms_in([self._chance(self._switches[j])]) & self._roles.chances
            group[j] = np.searchsorted(self._chances, shared.pop()) if shared else learnt + k
        odds = np.ones((learnt + np.count_nonzero(self._switches), 2))
        odds[:learnt] = self._entries("odds", len(Odds._fields))[:, self._chances].T
        return group, odds, np.arange(len(odds)) < learnt

    def odds(self, atoms: Array) -> Array:
        """The hierarchy's odds of inclusion, at these values of the conditioning atoms."""
        chances = self._chance_of(atoms)
        if not np.all((chances >= 0) & (chances <= 1)):
            raise ValueError(f"A Bernoulli prior has a probability outside [0, 1]: {chances}.")
        return np.vstack([self.hierarchy.odds[: len(self._chances)], np.column_stack([chances, 1 - chances])])

    def log_density_of_conditioning(self, atoms: Array) -> float:
        """The parts of the prior that change with the conditioning atoms once the others are standardised."""
        known = self._roles.atoms
        extra = [(n, power) for n, power in known.extra_powers.items() if known.owners[n].is_given]
        return self._log_inclusion(atoms) + sum(power * np.log(abs(atoms[n])) for n, power in extra)

    def _log_inclusion(self, atoms: Array) -> float:
        chances = self._chance_of(atoms)
        included = atoms[self._switches[self._switches > 0]] > 0
        if not np.all((chances >= 0) & (chances <= 1)):
            return -np.inf
        with np.errstate(divide="ignore"):
            return float(np.log(np.where(included, chances, 1 - chances)).sum())

    def write(self, rng: np.random.Generator, states: State, atoms: Array) -> None:
        """Fill in the atoms of each draw, and draw the beta variables, which the chain integrates out."""
        atoms[:, self.coefficients] = states.slab
        if self.is_fixed:
            return
        log_scales = states.log_scales[:, : len(self._scales)] + np.log(self._scale_units)
        atoms[:, self._scales] = np.exp(log_scales)
        atoms[:, self.coefficients] /= np.exp(self._exponents @ log_scales.T).T
        arctanhs = states.log_scales[:, len(self._scales) + len(self._latent) :]
        atoms[:, self._partials] = scipy.special.expit(2 * arctanhs)
        atoms[:, self._switches[self._switches > 0]] = states.included[:, self._switches > 0]
        for k, number in enumerate(self._chances):
            included = states.included[:, self.hierarchy.group == k]
            odds = self.hierarchy.odds[k]
            atoms[:, number] = rng.beta(odds[0] + included.sum(axis=1), odds[1] + (~included).sum(axis=1))

    def read(self, rng: np.random.Generator, atoms: Array) -> State:
        """The state at these atoms, or at each row. The latent variances are not stored, and so are drawn."""
        log_scales = np.log(atoms[..., self._scales])
        values = atoms[..., self.coefficients]
        distance = np.abs((values - self._mean) / self._sd)[..., self._latent]
        nu = np.abs(self._mixing[self._latent])
        laplace = self._mixing[self._latent] == LAPLACE
        precisions = np.where(
            laplace,
            rng.wald(1 / np.maximum(distance, 1e-8), 1.0),
            rng.gamma((nu + 1) / 2, size=distance.shape) * 2 / (nu + distance**2),
        )
        arctanhs = scipy.special.logit(atoms[..., self._partials]) / 2
        standard = [log_scales - np.log(self._scale_units), -np.log(precisions), arctanhs]
        slab = values * np.exp(self._exponents @ log_scales.T).T
        return State(slab, np.concatenate(standard, axis=-1), atoms[..., self._switches] > 0)


def _latent_variance(nu: float) -> ScalePrior:
    """Exponential with mean 2 for Laplace, and inverse gamma (ν/2, ν/2) for Student's t."""
    if nu == LAPLACE:
        return ScalePrior(power=1.0, rate=0.5, growth=1.0)
    return ScalePrior(power=-nu / 2, rate=nu / 2, growth=-1.0)
