"""What a term is, and what it may know of the nodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_lrm._common import Array, listing, whole_number
from pymc_lrm.models.networks.expressions import Derived
from pymc_lrm.models.networks.terms.levels import level_text

DEPENDENCES = ("nothing", "reverse", "degrees", "partners")


@dataclass(frozen=True)
class NetworkTerm:
    """One term of an `ERGM`. A formula's name stands for a function that makes it from the `Nodes`.

    Parameters
    ----------
    labels : list of str
        One for each of its statistics.
    change : function
        ``change(ties, i, j, values, out)`` is compiled by numba. It is shown `Ties` without the tie from i to
        j, and calls ``out.add(k, amount)`` for what adding that tie does to the k-th statistic, at most twice
        for each. It must keep its indices in range, since nothing checks them. ``ties`` has
        ``has(i, j)``, ``partners(i, j)``, ``successor(i, k)``, ``predecessor(j, k)``, ``out_degrees`` and
        ``in_degrees``.
    values : array_like
        Numbers for ``change`` to index, such as an attribute from ``nodes.numbers(name)``.
    depends_on : {"partners", "degrees", "reverse", "nothing"}
        What a change reads of the other ties: anything, only the degrees, only the tie from j to i, or none.
        With the last two in every term, nothing needs simulating.
    empty : float or array_like
        The statistics of a network with no ties.
    remedy : str
        What a user should try if this term makes the model degenerate.
    is_node_effect : bool
        Whether it has a statistic for each node. No warning is then given if one is at its extreme.
    clique_size : int
        The check for degeneracy fills in every tie among up to this many nodes. Lower it if ``change`` is
        slow in a dense network, as it is when it counts the partners of every partner.
    never_falls : bool
        Whether no new tie can lower a statistic. An offset of −∞ needs that if the term reads other ties,
        since a chain might otherwise be unable to pass what is forbidden.

    Examples
    --------
    >>> def adds_a_short_tie(ties, i, j, values, out):
    ...     out.add(0, 1.0 * (abs(i - j) == 1))
    >>> def short(nodes):
    ...     return lrm.NetworkTerm(["short"], adds_a_short_tie, depends_on="nothing")
    >>> lrm.ERGM("edges + short", terms={"short": short}).statistics(1 - np.eye(4))
    array([6., 3.])
    """

    labels: Sequence[str]
    change: Callable[..., None]
    values: Any = ()
    depends_on: Literal["partners", "degrees", "reverse", "nothing"] = "partners"
    empty: Any = 0.0
    remedy: str = "Remove it, or use a geometrically weighted term with a small decay."
    is_node_effect: bool = False  # which a hierarchical prior is expected to hold
    clique_size: int = 120
    never_falls: bool = False

    def __post_init__(self) -> None:
        whole_number(self.clique_size, "clique_size", 2)
        if self.depends_on not in DEPENDENCES:
            raise ValueError(f"depends_on must be one of {listing(DEPENDENCES)}, not {self.depends_on!r}.")


@dataclass(frozen=True)
class CurvedTerm(NetworkTerm):
    """It counts the pairs or nodes with 1, 2, ... partners. The last statistic has all past a cutoff."""

    name: str = ""
    decay: float = 0.5  # where the search starts

    @classmethod
    def of(cls, counts: NetworkTerm, name: str, decay: float) -> "CurvedTerm":
        return cls(**vars(counts), name=name, decay=decay)


@dataclass(frozen=True)
class Nodes:
    """The nodes of all the networks in turn, as a term's function is shown them.

    Attributes
    ----------
    table : DataFrame
        Their attributes.
    is_directed : bool
    modes : ndarray or None
        In a two-mode network, 0 or 1 for each node. A term is then shown a tie from its end in mode 0.
    """

    table: pd.DataFrame  # indexed by their labels
    is_directed: bool
    sizes: Array  # of each network
    covariates: Callable[[str], Any]  # from a name to a sparse matrix over all nodes
    modes: Array | None = None
    earlier: Sequence[Array] = ()  # the ties of one wave before, of two waves before, ...
    fitted: "Nodes | None" = None  # in a forecast, those whose levels the coefficients belong to

    def __len__(self) -> int:
        return len(self.table)

    @property
    def networks(self) -> Array:
        """The number of each node's network."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def in_mode(self, mode: int | None) -> Array:
        """Whether each node is."""
        return np.ones(len(self), bool) if mode is None else np.asarray(self.modes) == mode

    def require(self, term: str, directed: bool, instead: str = "") -> None:
        if directed and not self.is_directed:
            raise ValueError(
                f"{term} needs a directed network, and this one is undirected. {instead}".strip()
            )
        if self.is_directed and not directed:
            raise ValueError(
                f"{term} needs an undirected network, and this one is directed. {instead}".strip()
            )

    def require_two_modes(self, term: str) -> None:
        if self.modes is None:
            raise ValueError(f"{term} needs a two-mode network, and this one has one. Pass bipartite=True.")

    def require_one_mode(self, term: str, instead: str) -> None:
        if self.modes is not None:
            raise ValueError(f"{term} needs a one-mode network, and this one has two. {instead}")

    def _column(self, name: Any, mode: int | None) -> pd.Series:
        """Of the nodes in that mode."""
        if isinstance(name, list):
            texts = zip(*(map(level_text, self._column(each, mode)) for each in name), strict=True)
            return pd.Series(list(map(".".join, texts)))
        labels = self.table.index[self.in_mode(mode)]
        if isinstance(name, Derived):
            column = pd.Series(name.on(lambda each: np.array(self._column(each, mode).tolist())), labels)
        elif name in self.table:
            column = self.table[name][self.in_mode(mode)]
        else:
            known = f"They have {listing(self.table)}." if self.table.shape[1] else "Pass a table as nodes=."
            raise ValueError(f"The nodes have no attribute {name!r}. {known}")
        if column.isna().any():
            raise ValueError(f"The attribute {named(name)!r} is missing for node {labels[column.isna()][0]}.")
        return column

    def numbers(self, name: Any, mode: int | None = None) -> Array:
        """An attribute of each node. With a mode, the other's nodes need not have it, and get 0."""
        if isinstance(name, list):
            raise ValueError(
                f"A numeric term takes one attribute, not {listing(name)}. Write a term for each."
            )
        column = self._column(name, mode)
        values = np.zeros(len(self))
        try:
            values[self.in_mode(mode)] = column.to_numpy(dtype=float)
        except ValueError:
            raise TypeError(
                f"The attribute {named(name)!r} must hold numbers. For a category, use nodefactor."
            ) from None
        if np.isinf(values).any():
            raise ValueError(f"The attribute {named(name)!r} has an infinite value.")
        return values

    def levels(self, name: Any, mode: int | None = None) -> tuple[list[str], Array]:
        """An attribute's sorted levels, and each node's position among them. The other mode's get −1."""
        codes = np.full(len(self), -1)
        codes[self.in_mode(mode)], levels = pd.factorize(self._column(name, mode), sort=True)
        names = list(map(level_text, levels))
        if self.fitted is None:
            return names, codes
        known = list(dict.fromkeys(self.fitted.levels(name, mode)[0] + names))
        return known, np.array([*map(known.index, names), -1])[codes]

    def identities(self, mode: int | None) -> tuple[pd.Index, Array]:
        """The same for the nodes' labels, in their own order."""
        own = self.table.index[self.in_mode(mode)]
        known = (own if self.fitted is None else self.fitted.identities(mode)[0].append(own)).unique()
        codes = np.full(len(self), -1)
        codes[self.in_mode(mode)] = known.get_indexer(own)
        return known, codes


def named(attribute: Any) -> str:
    """An attribute, or several, in a label."""
    return ".".join(map(str, attribute)) if isinstance(attribute, list) else str(attribute)


class Ends(NamedTuple):
    """Which ends of a tie a term reads."""

    letters: str  # in its name
    sends: bool
    receives: bool
    mode: int | None = None

    def require(self, nodes: Nodes, term: str, instead: str) -> None:
        """``instead`` is the term for both ends."""
        if self.mode is not None:
            nodes.require_two_modes(term)
        elif self.letters:
            nodes.require(term, directed=True, instead=f"Use {instead}.")

    def of(self, columns: Array) -> Array:
        """Each node's column as a sender, and as a receiver, or −1."""
        return np.where([[self.sends], [self.receives]], columns, -1)


BOTH, IN, OUT = Ends("", True, True), Ends("i", False, True), Ends("o", True, False)
FIRST_MODE, SECOND_MODE = Ends("b1", True, False, 0), Ends("b2", False, True, 1)

TermMakers = Mapping[str, Callable[..., NetworkTerm]]
