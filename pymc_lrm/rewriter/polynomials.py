"""Sparse polynomials in numbered atoms, with real exponents."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_lrm._common import Array

Monomial: TypeAlias = tuple[tuple[int, float], ...]  # (atom, power), sorted
Polynomial: TypeAlias = dict[Monomial, float]

ONE = 0  # the atom whose value is always 1


def constant(value: float) -> Polynomial:
    return {(): float(value)} if value else {}


def atom(number: int) -> Polynomial:
    return {((number, 1.0),): 1.0}


def combine(terms: Iterable[tuple[float, Polynomial]]) -> Polynomial:
    """A linear combination."""
    total: Polynomial = {}
    for weight, polynomial in terms:
        for monomial, coefficient in polynomial.items():
            total[monomial] = total.get(monomial, 0.0) + weight * coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def add(first: Polynomial, second: Polynomial) -> Polynomial:
    return combine([(1.0, first), (1.0, second)])


def subtract(first: Polynomial, second: Polynomial) -> Polynomial:
    return combine([(1.0, first), (-1.0, second)])


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    return combine((a * b, {_product(x, y): 1.0}) for x, a in first.items() for y, b in second.items())


def _product(first: Monomial, second: Monomial) -> Monomial:
    powers = dict(first)
    for number, power in second:
        powers[number] = powers.get(number, 0.0) + power
    return tuple(sorted(factor for factor in powers.items() if factor[1]))


def is_constant(polynomial: Polynomial) -> bool:
    return not polynomial.keys() - {()}


def is_random(value: Any) -> bool:
    """Whether it is an array of polynomials, and not of numbers."""
    return isinstance(value, np.ndarray) and value.dtype.hasobject


def lift(values: Any) -> Array:
    """An array of polynomials, from one of polynomials or of numbers."""
    values = np.asarray(values)
    return values if is_random(values) else array_of(map(constant, values.ravel()), values.shape)


def numbers_of(constants: Array) -> Array:
    return np.array([polynomial.get((), 0.0) for polynomial in constants.flat]).reshape(constants.shape)


class Factored(NamedTuple):
    factor: Any  # a scalar array: 1, or a polynomial with one term
    numbers: Array


def common_factor(values: Array) -> Factored | None:
    """An array as one monomial times numbers, if it is that."""
    if not is_random(values):
        return Factored(np.ones(()), values)
    monomials = {monomial for polynomial in values.flat for monomial in polynomial}
    if len(monomials) != 1:
        return None
    (monomial,) = monomials
    numbers = np.array([polynomial.get(monomial, 0.0) for polynomial in values.flat]).reshape(values.shape)
    return Factored(array_of([{monomial: 1.0}], ()), numbers)


def matmul(left: Array, right: Array) -> Array:
    """``left @ right``, where either or both hold polynomials."""
    rows = left[None] if left.ndim == 1 else left
    columns = right[None] if right.ndim == 1 else right.swapaxes(-1, -2)
    rows, columns = np.broadcast_arrays(rows[..., :, None, :], columns[..., None, :, :])
    shape = rows.shape[:-3] + rows.shape[-3:-2] * (left.ndim > 1) + rows.shape[-2:-1] * (right.ndim > 1)
    return array_of((_inner(rows[k], columns[k]) for k in np.ndindex(rows.shape[:-1])), shape)


def _inner(row: Array, column: Array) -> Polynomial:
    if is_random(row) and is_random(column):
        return combine((1.0, multiply(a, b)) for a, b in zip(row, column, strict=True))
    weights, terms = (column, row) if is_random(row) else (row, column)
    return combine((float(weights[k]), terms[k]) for k in np.flatnonzero(weights))


def array_of(polynomials: Iterable[Polynomial], shape: tuple[int, ...]) -> Array:
    return np.fromiter(polynomials, dtype=object).reshape(shape)


def atoms_in(polynomials: Iterable[Polynomial]) -> set[int]:
    return {number for polynomial in polynomials for monomial in polynomial for number, _ in monomial}


class PolynomialMap:
    """Evaluates a list of polynomials at many values of the atoms."""

    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        filled = [polynomial or {(): 0.0} for polynomial in polynomials]
        terms = [term for polynomial in filled for term in polynomial.items()]
        degree = max([1, *(len(monomial) for monomial, _ in terms)])
        factors = [[*monomial, *[(ONE, 1.0)] * (degree - len(monomial))] for monomial, _ in terms]
        table = np.array(factors).reshape(len(terms), degree, 2)
        self._atoms = table[..., 0].astype(int)
        self._powers = table[..., 1]
        self._linear = bool(np.all(self._powers == 1))
        self._coefficients = np.array([coefficient for _, coefficient in terms])
        self._starts = None if len(terms) == len(filled) else np.cumsum([0, *map(len, filled[:-1])])

    def __call__(self, atoms: Array) -> Array:
        """The atoms run along the last axis, and so do the results."""
        terms = self._coefficients
        for numbers, powers in zip(self._atoms.T, self._powers.T, strict=True):
            terms = terms * (atoms[..., numbers] if self._linear else atoms[..., numbers] ** powers)
        return terms if self._starts is None else np.add.reduceat(terms, self._starts, axis=-1)
