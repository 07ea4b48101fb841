"""Whether two models give a probability to the same data, though they hold them in other forms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.data.tables import entry_keys, row_keys

_MODULUS = 2**64


class Fingerprint(NamedTuple):
    """The modelled values in any order, and a key for each kind of arrangement that they have."""

    counts: Mapping[float, float]  # how often each value occurs
    arrangements: Mapping[str, int] = {}
    continuous: int = 0  # how many have a density, and not a probability

    @classmethod
    def of(cls, values: Array, counts: Array | None = None, **arrangements: int) -> "Fingerprint":
        distinct, places = np.unique(np.ravel(values).astype(float), return_inverse=True)
        totals = np.bincount(places, None if counts is None else np.ravel(counts), len(distinct))
        return cls({x: float(n) for x, n in zip(distinct.tolist(), totals, strict=True) if n}, arrangements)

    @classmethod
    def joined(cls, parts: Sequence["Fingerprint"]) -> "Fingerprint":
        """An arrangement counts only if every part has one of that kind."""
        counts: Counter = Counter()
        for part in parts:
            counts.update(part.counts)
        kinds = [kind for kind in parts[0].arrangements if all(kind in part.arrangements for part in parts)]
        arrangements = {kind: sum(part.arrangements[kind] for part in parts) % _MODULUS for kind in kinds}
        return cls(counts, arrangements, sum(part.continuous for part in parts))

    @property
    def size(self) -> int:
        return round(sum(self.counts.values()))

    def difference(self, other: "Fingerprint") -> str:
        """In words, or nothing."""
        if self.size != other.size:
            return f"one models {self.size:,} values and the other {other.size:,}"
        if self.counts != other.counts:
            return "their values differ"
        if self.continuous != other.continuous:
            return "one gives a density to values to which the other gives a probability"
        for kind, key in self.arrangements.items():
            if other.arrangements.get(kind, key) != key:
                return f"their {kind.replace('_', ' ')} differ"
        return ""


def scrambled(values: Array) -> Array:
    """A key for each value, wherever it stands."""
    return entry_keys(np.reshape(values, (-1, 1))).reshape(np.shape(values))


def key_of_rows(rows: Array, counts: Array | None = None) -> int:
    """The same in any order of the rows."""
    keys = scrambled(row_keys(rows))
    return int(np.sum(keys if counts is None else keys * counts.astype(np.uint64), dtype=np.uint64))


def key_of_table(rows: Array, counts: Array) -> int:
    """The same in any order of the rows and of the columns, by a round of colour refinement."""
    times = counts.astype(np.uint64)
    entries = scrambled(rows)
    by_row = entries.sum(axis=1, keepdims=True)
    by_column = (scrambled(entries + by_row) * times[:, None]).sum(axis=0)
    return key_of_rows(scrambled(entries + by_column).sum(axis=1, keepdims=True), counts)
