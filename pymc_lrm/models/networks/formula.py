"""Read a formula in ergm's notation. It is parsed, and nothing in it is ever run."""

import ast
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

from pymc_lrm._common import listing, whole_number
from pymc_lrm.models.networks.expressions import argument_name, parse, text_of, value_of
from pymc_lrm.models.networks.layers import OPERATORS
from pymc_lrm.models.networks.terms import attributes, covariates, degrees, partners, triples
from pymc_lrm.models.networks.terms.base import NetworkTerm, Nodes, TermMakers

BUILT_IN: TermMakers = {
    name: maker
    for module in (attributes, covariates, degrees, partners, triples)
    for name, maker in module.TERMS.items()
}
ALIASES = {
    "nodemain": "nodecov",
    "match": "nodematch",
    "triangles": "triangle",
    "ttriad": "ttriple",
    "ctriad": "ctriple",
    **{f"d{name}": name for name in ("esp", "dsp", "nsp", "gwesp", "gwdsp", "gwnsp")},
}
_NOT_OFFERED = {
    "Valued ties are": (
        *("response", "reference", "form", "sum", "nonzero", "atleast", "atmost", "equalto", "greaterthan"),
        *("smallerthan", "ininterval", "CMP", "transitiveweights", "cyclicalweights", "nodecovar", "B"),
    ),
    "Layers are": ("L", "Layer", "CMBL", "mutualL", "twostarL", "espL", "gwespL", "dgwespL"),
    "Target statistics in the place of a network are": ("target_stats", "targets"),
}


class Call(NamedTuple):
    text: str
    maker: Any
    arguments: list[Any]
    keywords: dict[str, Any]
    operator: str = ""  # such as Form, inside which it stands
    is_offset: bool = False

    def term(self, nodes: Nodes) -> NetworkTerm:
        term = self.maker(nodes, *self.arguments, **self.keywords)
        if not isinstance(term, NetworkTerm):
            raise TypeError(f"The function for {self.text} must return a NetworkTerm, not {term!r}.")
        if not term.labels:
            raise ValueError(f"{self.text} has no statistic, since no level is left. Remove it.")
        return term

    @property
    def lag(self) -> int:
        """How many waves it looks back."""
        if self.maker not in covariates.LAGGED:
            return 1 if self.operator else 0
        given = inspect.signature(self.maker).bind(None, *self.arguments, **self.keywords).arguments
        return whole_number(given.get("lag", 1), "lag", 1)


def require_offered(name: str) -> None:
    """Of a term or an argument that R has."""
    for what, names in _NOT_OFFERED.items():
        if name.replace(".", "_") in names:
            raise ValueError(
                f"{what} not offered, and so neither is {name}. The model is of one observed kind of tie, "
                "which is present or absent."
            )


def parse_formula(formula: str, own_terms: TermMakers) -> list[Call]:
    makers = {**BUILT_IN, **{alias: BUILT_IN[name] for alias, name in ALIASES.items()}, **own_terms}
    calls = list(_terms(read_sum(formula, "formula", "edges + gwesp(0.5)"), makers))
    if all(call.is_offset for call in calls):
        raise ValueError(f"The formula {formula!r} has only offsets, and so no coefficient.")
    return calls


def read_sum(text: str, argument: str, example: str) -> ast.expr:
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be text, such as {example!r}, not {text!r}.")
    try:
        return parse(text)
    except SyntaxError:
        for name in re.findall(r"([\w.]+)\s*=", text):
            require_offered(name)
        raise ValueError(f"Cannot read the {argument} {text!r}. It is a sum of terms: {example!r}.") from None


def summands(node: ast.expr) -> Iterator[ast.Call]:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            yield from summands(left)
            yield from summands(right)
        case ast.Lambda(_, body):
            yield from summands(body)
        case ast.BinOp(_, ast.MatMult() | ast.Mult()):
            raise ValueError(f"Interactions such as {text_of(node)} are not offered. Use nodemix or edgecov.")
        case ast.Call():
            yield node
        case _:
            yield ast.Call(node, [], [])


def _terms(node: ast.expr, makers: TermMakers) -> Iterator[Call]:
    for call in summands(node):
        name = text_of(call.func)
        if name in makers or name not in (*OPERATORS, "offset"):
            yield bound(call, makers, "term")
            continue
        if len(call.args) != 1 or call.keywords:
            raise ValueError(f"Cannot read {text_of(call)}: {name} takes only terms, as in {name}(~edges).")
        for inner in _terms(call.args[0], makers):
            if name != "offset" and inner.operator:
                raise ValueError(f"{inner.operator} cannot stand inside {name}.")
            yield inner._replace(is_offset=True) if name == "offset" else inner._replace(operator=name)


def bound(call: ast.Call, makers: Mapping[str, Callable[..., Any]], kind: str) -> Call:
    """With its function, which will be given the `Nodes` first."""
    name = text_of(call.func)
    if name not in makers:
        require_offered(name)
        close = get_close_matches(name, makers, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The {kind}s are {listing(sorted(makers), 99)}."
        raise ValueError(f"The formula has the unknown {kind} {name!r}. {hint}")
    text = text_of(call).removesuffix("()")
    arguments = list(map(value_of, call.args))
    keywords = {argument_name(keyword): value_of(keyword.value) for keyword in call.keywords}
    signature = inspect.signature(makers[name])
    try:
        signature.bind(None, *arguments, **keywords)
    except TypeError as error:
        for keyword in keywords:
            require_offered(keyword)
        offered = listing(x.strip("_").replace("_", ".") for x in list(signature.parameters)[1:])
        raise ValueError(
            f"Cannot read the {kind} {text}: {error}. It takes {offered or 'nothing'}."
        ) from None
    return Call(text, makers[name], arguments, keywords)
