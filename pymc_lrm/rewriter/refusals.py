"""How the rewriter says no."""

from collections.abc import Iterable

from pytensor.graph.basic import Variable


class UnsuitableError(Exception):
    """Why a prior or an operation has no closed form. Whoever catches it knows which variables to blame."""


class DeclinedError(Exception):
    """These variables have no closed form, and go to PyMC's own samplers."""

    def __init__(self, variables: Iterable[Variable], reason: str) -> None:
        super().__init__(reason)
        self.variables = set(variables)
        self.reason = reason
