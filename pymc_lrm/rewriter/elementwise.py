"""The scalar operations that keep a polynomial a polynomial, by their exact class."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.scalar import basic as scalar

from pymc_lrm._common import Array
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.atoms import Atoms
from pymc_lrm.rewriter.polynomials import Polynomial
from pymc_lrm.rewriter.refusals import UnsuitableError


def apply_elementwise(op: scalar.ScalarOp, inputs: list[Any], atoms: Atoms) -> Array:
    rule = _rules(op, atoms).get(type(op))
    if rule is None:
        raise UnsuitableError(f"passes through {type(op).__name__.lower()}, which is not linear")
    operands = np.broadcast_arrays(*map(poly.lift, inputs))
    return poly.array_of(map(rule, *(operand.ravel() for operand in operands)), operands[0].shape)


def _rules(op: scalar.ScalarOp, atoms: Atoms) -> dict[type, Callable[..., Polynomial]]:
    return {
        scalar.Identity: lambda x: x,
        scalar.Cast: lambda x: atoms.binary(x) if op.o_type.dtype == "bool" else x,
        scalar.Second: lambda _, x: x,
        scalar.Neg: lambda x: poly.subtract({}, x),
        scalar.Add: lambda *terms: poly.combine((1.0, x) for x in terms),
        scalar.Sub: poly.subtract,
        scalar.Mul: lambda *factors: reduce(poly.multiply, factors),
        scalar.TrueDiv: lambda x, y: poly.multiply(x, atoms.power(y, -1.0)),
        scalar.Reciprocal: lambda x: atoms.power(x, -1.0),
        scalar.Sqr: lambda x: atoms.power(x, 2.0),
        scalar.Sqrt: lambda x: atoms.power(x, 0.5),
        scalar.Pow: lambda x, y: atoms.power(x, _exponent(y)),
        scalar.Abs: atoms.positive,
        scalar.Sign: lambda x: atoms.positive(x) and poly.constant(1.0),
        scalar.Log: atoms.log,
        scalar.Switch: partial(_switch, atoms),
    }


def _switch(atoms: Atoms, test: Polynomial, chosen: Polynomial, other: Polynomial) -> Polynomial:
    if poly.is_constant(test):  # the branch not taken is never read, and may hold NaN
        return chosen if test else other
    return poly.add(other, poly.multiply(atoms.binary(test), poly.subtract(chosen, other)))


def _exponent(polynomial: Polynomial) -> float:
    if not poly.is_constant(polynomial):
        raise UnsuitableError("is an exponent")
    return polynomial.get((), 0.0)
