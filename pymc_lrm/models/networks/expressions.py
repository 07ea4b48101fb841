"""R's notation, read by Python's parser. Only the operations that are listed here are ever carried out."""

import ast
import keyword
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

_DOT = "·"  # which Python allows in a name
_LONGEST_RANGE = 20_000
_TOKENS = re.compile(
    r"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]*)`|(?P<name>[^\W\d][\w.]*)"""
    r"|(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)L?|!=|[~:^!&|]"
)
# Each stands for one that binds about as tightly.
_OPERATORS = {"~": " lambda: ", ":": "@", "^": "**", "!": " not ", "&": " and ", "|": " or "}
_CONSTANTS = {
    "TRUE": True,
    "T": True,
    "FALSE": False,
    "F": False,
    "NULL": None,
    "Inf": math.inf,
    "NA": math.nan,
}
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")}

Lookup = Callable[[str], Any]


class AsIs(NamedTuple):
    """``I(...)``: levels by their values, and not by their positions."""

    values: Any


@dataclass(frozen=True)
class Derived:
    """``~log(age)``: a function of the nodes' attributes."""

    body: ast.expr

    def __str__(self) -> str:
        return text_of(self.body).replace(" ", "")

    def on(self, lookup: Lookup) -> Any:
        return value_of(self.body, lookup)


def parse(text: str) -> ast.expr:
    """Without any left-hand side. Raises `SyntaxError`."""
    right = re.sub(r"^\s*[\w.]*\s*~", "", text)
    return ast.parse(f"({_TOKENS.sub(_in_python, right)}\n)", mode="eval").body


def _in_python(token: re.Match) -> str:
    if name := token["name"]:
        is_reserved = keyword.iskeyword(name) and name.islower()
        return name + "_" if is_reserved else name.replace(".", _DOT)
    if token["quoted"] is not None:
        return repr(token["quoted"])
    return token["number"] or _OPERATORS.get(token[0], token[0])


def text_of(node: ast.AST) -> str:
    """As R would write it."""
    text = ast.unparse(node)
    for ours, theirs in ((_DOT, "."), ("lambda: ", "~"), (" @ ", ":"), (" ** ", "^")):
        text = text.replace(ours, theirs)
    return text


def argument_name(argument: ast.keyword) -> str:
    return str(argument.arg).replace(_DOT, "_")


def value_of(node: ast.expr, lookup: Lookup = str) -> Any:
    """A vector is a list. By default a bare name is text."""
    try:
        with np.errstate(all="ignore"):
            value = _evaluated(node, lookup)
    except TypeError:
        raise _unreadable(node) from None
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _evaluated(node: ast.expr, lookup: Lookup) -> Any:
    def applied(operation: Callable[..., Any], *operands: ast.expr) -> Any:
        return operation(*(_evaluated(operand, lookup) for operand in operands))

    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return _CONSTANTS[name] if name in _CONSTANTS else lookup(text_of(node))
        case ast.Lambda(_, ast.Name() as name):
            return text_of(name)
        case ast.Lambda(_, body):
            return Derived(body)
        case ast.BinOp(ast.BinOp(_, ast.Mult() | ast.Div()) as low, ast.MatMult()) if (
            low.col_offset == node.col_offset
        ):
            raise ValueError(f"Put parentheses around the range in {text_of(node)}.")
        case ast.BinOp(low, ast.MatMult(), high) | ast.Call(ast.Name("seq"), [low, high], []):
            return applied(_range, low, high)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATIONS:
            return applied(_OPERATIONS[type(sign)], operand)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]) if (
            type(operator) in _OPERATIONS
        ):
            return applied(_OPERATIONS[type(operator)], left, right)
        case ast.BoolOp(connective, operands):
            return applied(lambda *values: reduce(_OPERATIONS[type(connective)], values), *operands)
        case ast.Call(ast.Name("c"), entries, []) | ast.List(entries):
            values = [value_of(entry, lookup) for entry in entries]
            return [x for value in values for x in (value if isinstance(value, list) else [value])]
        case ast.Call(ast.Name("I"), [operand], []):
            return AsIs(value_of(operand)) if lookup is str else _evaluated(operand, lookup)
        case ast.Call(ast.Name(name), [operand], []) if name in _FUNCTIONS:
            return applied(_FUNCTIONS[name], operand)
    raise _unreadable(node)


def _range(low: Any, high: Any) -> list[int]:
    if low % 1 or high % 1 or abs(high - low) > _LONGEST_RANGE:
        raise ValueError(f"{low}:{high} must be a range of up to {_LONGEST_RANGE:,} whole numbers.")
    step = 1 if high >= low else -1
    return list(range(int(low), int(high) + step, step))


def _unreadable(node: ast.expr) -> ValueError:
    return ValueError(
        f"Cannot read {text_of(node)}: a term takes numbers, names, TRUE, FALSE, 1:3, c(1, 2), ~attribute, "
        f"arithmetic, and the functions {', '.join(_FUNCTIONS)}. The formula sees no variables."
    )
