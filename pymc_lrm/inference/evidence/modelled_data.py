"""The data to which a model gives a probability."""

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._compat import Result, group, has_group
from pymc_lrm.data.chunks import is_lazy
from pymc_lrm.data.fingerprints import Fingerprint, key_of_rows, key_of_table
from pymc_lrm.data.observations import Data
from pymc_lrm.data.states import encode
from pymc_lrm.data.tables import count_table
from pymc_lrm.family.protocols import HasFingerprint, Hideable
from pymc_lrm.family.rows import RowFamily
from pymc_lrm.inference.results.groups import observed_arrays
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import TermRecord


def fingerprint_of(analysis: Analysis) -> Fingerprint:
    reader = analysis.reader
    parts = []
    for variable in reader.observed:
        own = Fingerprint.of(reader.constant(variable))
        parts.append(own._replace(continuous=own.size if variable.dtype.startswith("float") else 0))
    return Fingerprint.joined(parts + [_of_term(term.record) for term in analysis.terms])


def _of_term(record: TermRecord) -> Fingerprint:
    family, data = record.family, record.data
    if isinstance(family, HasFingerprint):
        return family.fingerprint(data)
    values = _numbered(data, keeps_counts=isinstance(family, RowFamily))
    if isinstance(family, RowFamily) or data.frequencies is not None or is_lazy(values):
        return _of_rows(values.reshape(len(values), -1), data)
    for gaps in (data.missing, data.absent):
        values = values if gaps is None else np.where(gaps, np.inf, values)
    seen = values[np.isfinite(values)]
    if isinstance(family, Hideable) and values.ndim > 1:
        return Fingerprint.of(seen, grids=key_of_rows(values.reshape(1, -1)))
    return Fingerprint.of(seen)


def _numbered(data: Data, keeps_counts: bool) -> Array:
    """Labels count from 0, so that spins are the same data as their 0s and 1s."""
    if not isinstance(data.states, np.ndarray):
        return data.values
    if keeps_counts and data.states.dtype.kind in "iuf" and data.states.min() >= 0:
        return data.values  # as a family of counts or of ordinal answers would read them
    if is_lazy(data.values):
        return data.values.map_blocks(encode, data.states, dtype=np.int64)
    return encode(data.values, data.states)


def _of_rows(rows: Array, data: Data) -> Fingerprint:
    if data.missing is not None:
        rows = np.where(data.missing.reshape(rows.shape), np.inf, rows)
    if rows.shape[1] == 1:
        table, counts = count_table(rows[:, [0, 0]], data.frequencies)  # as its values need not be counts
        return Fingerprint.of(table[:, 0], counts)
    table, counts = count_table(rows, data.frequencies)
    is_seen = np.isfinite(table)
    key = key_of_table(table, counts * is_seen.any(axis=1))
    return Fingerprint.of(table[is_seen], (counts[:, None] * is_seen)[is_seen], rows=key)


def require_same_data(result: Result, analysis: Analysis) -> None:
    if not has_group(result, "observed_data"):
        return
    stored = group(result, "observed_data")
    for name, values in observed_arrays(analysis.reader, analysis.terms).items():
        is_real = values.dtype.kind == "f"
        if name not in stored or not np.array_equal(
            stored[name].values.ravel(), values.ravel(), equal_nan=is_real
        ):
            raise ValueError(
                f"idata was not fitted to this model's data {name}. Pass its own model, or no idata."
            )
