"""The Conway-Maxwell-Poisson log rate and normaliser by interpolation, for many evaluations near one another.

A plane of parameters is cut into squares, each with polynomials through the sums at its Chebyshev nodes. A
square is built when first needed, and quartered until it matches the sums at its corners and centre.

By rate, the plane is that of log λ and ν. Its squares shrink towards the origin, where Z diverges. By mean,
it is that of log μ and log(ν + `_OFFSET`): near ν = 0 the shape depends on ν·μ, so there it is smooth in both
logs, and large overdispersed counts need no more squares than small ones.

All threads share one table. Which square serves a point does not depend on what was asked before, so results
repeat to the last bit. Only if the table fills up are further points summed directly, within its tolerance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import compare_and_swap, evaluate_polynomials, kernel, leaf_kernel
from pymc_lrm.cmp.sums import log_rate_at, moments_at

# The columns of a result that hold log λ and log Z. The next two after each are its derivatives in the
# location and in the dispersion. Two more columns are padding.
RATE = 0
SUM = 3

ERROR = 2e-8  # the most by which a value is off, relative to itself or to 1 if that is larger
FAINT = -15.0  # a log rate below which log Z is the rate, to more digits than a sum of the terms keeps
# A lower location counts as this one, whose exponential does not yet underflow. Either way a count is 0 to
# all digits, or 1 if it is truncated. So a likelihood that is flat towards −∞ stays flat, and has no wall.
LOWEST = -600.0
_TOLERANCE = ERROR / 2  # at the points that are checked
_OFFSET = 2.0**-16
_ORDER = 8  # of the polynomials, and the width of a result, as `evaluate_polynomials` has them
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
_WIDEST = 0.5
_NARROWEST_BY_RATE = 2.0**-16
_NARROWEST_BY_MEAN = 2.0**-6
_COLUMNS = 128  # of the widest squares, centred on a location of 0
_ROWS = 32  # from a dispersion of 0
_CAPACITY = 2**14  # squares with polynomials
_SECTIONS = 2**6

# A square's link is one of these, or the place of its first quarter, or minus that of its polynomials.
_UNBUILT = 0
_SUMMED = 1


class Table(NamedTuple):
    by_mean: bool
    links: Array
    polynomials: Array  # by square, power of the location, power of the height, and column
    used: Array  # how many links, and how many squares' polynomials

    @classmethod
    def empty(cls, by_mean: bool) -> "Table":
        polynomials = np.empty((_CAPACITY, _ORDER, _ORDER, _ORDER))
        return cls(by_mean, np.zeros(8 * _CAPACITY, np.int32), polynomials, np.array([_COLUMNS * _ROWS, 1]))

    @classmethod
    def of_sums(cls, by_mean: bool) -> "Table":
        """One that interpolates nowhere."""
        links = np.full(_COLUMNS * _ROWS, _SUMMED, np.int32)
        return cls(by_mean, links, np.empty((0, _ORDER, _ORDER, _ORDER)), np.zeros(2, int))


_shared: dict[bool, Table] = {}


def shared_table(by_mean: bool) -> Table:
    """One that is half full is left to those who hold it, so that each new caller has room."""
    table = _shared.get(by_mean)
    if table is None or table.used[0] > 4 * _CAPACITY or table.used[1] > _CAPACITY / 2:
        table = _shared[by_mean] = Table.empty(by_mean)
    return table


def tabulated(by_mean: bool, locations: Array, dispersions: Array) -> Array:
    """The columns that `RATE` and `SUM` describe. The locations are log means or log rates."""
    vectors = (np.array(x, dtype=float) for x in (locations, dispersions))
    return interpolate(shared_table(by_mean), *vectors)


@leaf_kernel
def floored(location: float) -> float:
    return LOWEST if -math.inf < location < LOWEST else location


@kernel
def _summed(
    by_mean: bool, location: float, dispersion: float, guess: float
) -> tuple[float, float, float, float, float, float]:
    """One row of a result. The guess at the log rate may be NaN."""
    location = floored(location)
    log_rate = log_rate_at(math.exp(location), dispersion, guess) if by_mean else location
    found = moments_at(log_rate, dispersion, math.inf)
    log_sum, mean, mean_log_factorial = found.log_sum, found.mean, found.mean_log_factorial
    if log_rate < FAINT and log_sum < math.inf:
        log_sum = mean = math.exp(log_rate)
    if not by_mean:
        return log_rate, 1.0, 0.0, log_sum, mean, -mean_log_factorial
    gain = found.mean / found.variance
    return log_rate, gain, found.slope, log_sum, mean * gain, mean * found.slope - mean_log_factorial


@kernel
def _dispersion_at(by_mean: bool, height: float) -> float:
    return _OFFSET * math.expm1(height) if by_mean else height


@kernel
def _smooth_width(log_rate: float, dispersion: float) -> float:
    """By rate, a square wider than this has no hope of passing, and is costly to try."""
    return max(dispersion, -log_rate) / (1 + max(log_rate, 0.0) / (dispersion + 1e-300))


@kernel
def _fit(by_mean: bool, left: float, bottom: float, width: float, powers: Array) -> bool:
    """Fill in a square's polynomials, and say whether they are accurate."""
    half = width / 2
    for j in range(_ORDER):
        dispersion = _dispersion_at(by_mean, bottom + half * (1 + _NODES[j]))
        guess = math.nan
        for i in range(_ORDER):
            found = _summed(by_mean, left + half * (1 + _NODES[i]), dispersion, guess)
            guess = found[RATE] + found[RATE + 1] * half * (_NODES[(i + 1) % _ORDER] - _NODES[i])
            for across in range(_ORDER):
                for up in range(_ORDER):
                    for column, value in enumerate(found):
                        powers[across, up, column] += _TO_POWERS[across, i] * _TO_POWERS[up, j] * value

    section = np.empty((_ORDER, _ORDER))
    fitted = np.empty(_ORDER)
    for u, v in ((0.0, 0.0), (-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0), (1.0, 1.0)):
        dispersion = _dispersion_at(by_mean, bottom + half * (1 + v))
        found = _summed(by_mean, left + half * (1 + u), dispersion, math.nan)
        for across in range(_ORDER):
            evaluate_polynomials(powers, across * _ORDER**2, v, section, across * _ORDER)
        evaluate_polynomials(section, 0, u, fitted, 0)
        for column in (RATE, SUM):
            error = abs(fitted[column] - found[column]) / max(abs(found[column]), 1.0)
            if not error <= _TOLERANCE:
                return False
    return True


@kernel
def _reserve(used: Array, which: int, amount: int, capacity: int) -> int:
    """The first of some places that no other thread gets, or −1 if there are none."""
    while used[which] + amount <= capacity:
        first = used[which]
        if first + amount <= capacity and compare_and_swap(used, which, first, first + amount):
            return first
    return -1


@kernel
def _build(table: Table, square: int, left: float, bottom: float, width: float) -> None:
    """Two threads may build a square at once, and then the first to finish is kept."""
    by_mean, links, polynomials, used = table
    if by_mean:
        is_hopeful = True
        can_split = width > _NARROWEST_BY_MEAN
    else:
        is_hopeful = width <= _smooth_width(left + width, bottom)
        can_split = min(width / 2, _smooth_width(left, bottom + width)) >= _NARROWEST_BY_RATE

    link = _SUMMED
    powers = np.zeros((_ORDER, _ORDER, _ORDER))
    if is_hopeful and used[1] < _CAPACITY and _fit(by_mean, left, bottom, width, powers):
        place = _reserve(used, 1, 1, _CAPACITY)
        if place > 0:
            link = -place
            for index in np.ndindex(powers.shape):
                polynomials[place][index] = powers[index]
    elif can_split:
        link = max(_reserve(used, 0, 4, links.size), _SUMMED)
    compare_and_swap(links, square, _UNBUILT, link)


class _Sections(NamedTuple):
    """Polynomials in the location alone, since most calls have one dispersion and visit few squares."""

    powers: Array
    links: Array
    dispersions: Array


@leaf_kernel
def _find(links: Array, x: float, y: float) -> tuple[int, float, float, float]:
    """From a point in units of the widest squares: its own square, and the point in that one's units."""
    square = int(x) * _ROWS + int(y)
    width = _WIDEST
    while links[np.uint32(square)] > _SUMMED:
        x *= 2
        y *= 2
        width /= 2
        square = links[square] + 2 * (int(x) & 1) + (int(y) & 1)
    return square, x, y, width


@leaf_kernel
def _interpolate_from(
    first: int, table: Table, sections: _Sections, locations: Array, dispersions: Array, out: Array
) -> tuple[int, int, float, float, float]:
    """Fill in rows until one has no polynomials. Returns that row, and its square's place and extent."""
    dispersion = y = math.nan
    for k in range(max(first, 0), locations.size):
        if dispersions[k] != dispersion:
            dispersion = dispersions[k]
            y = (math.log1p(dispersion / _OFFSET) if table.by_mean else dispersion) / _WIDEST
        x = locations[k] / _WIDEST + _COLUMNS / 2
        if not (0 <= x < _COLUMNS and 0 <= y < _ROWS):
            return k, -1, 0.0, 0.0, 0.0
        square, across, up, width = _find(table.links, x, y)
        link = table.links[np.uint32(square)]
        if link >= _UNBUILT:
            return k, square, int(across) * width - _WIDEST * _COLUMNS / 2, int(up) * width, width

        slot = int(across) & (_SECTIONS - 1)
        if sections.links[slot] != link or sections.dispersions[slot] != dispersion:
            sections.links[slot] = link
            sections.dispersions[slot] = dispersion
            v = 2 * (up - np.floor(up)) - 1
            for power in range(_ORDER):
                start = (power - link * _ORDER) * _ORDER**2
                evaluate_polynomials(
                    table.polynomials, start, v, sections.powers, (slot * _ORDER + power) * _ORDER
                )
        u = 2 * (across - np.floor(across)) - 1
        evaluate_polynomials(sections.powers, slot * _ORDER**2, u, out, k * _ORDER)
    return locations.size, -1, 0.0, 0.0, 0.0


@kernel
def interpolate(table: Table, locations: Array, dispersions: Array) -> Array:
    """As `tabulated`, for other kernels."""
    out = np.empty((locations.size, _ORDER))
    sections = _Sections(
        np.empty((_SECTIONS, _ORDER, _ORDER)), np.zeros(_SECTIONS, np.int32), np.empty(_SECTIONS)
    )
    row: Any = np.int64(0)  # a plain 0 would compile the loop twice
    while True:
        row, square, left, bottom, width = _interpolate_from(
            row, table, sections, locations, dispersions, out
        )
        if row == locations.size:
            break
        if square >= 0 and table.links[square] == _UNBUILT:
            _build(table, square, left, bottom, width)
        elif square < 0 or table.links[square] == _SUMMED:
            for column, value in enumerate(
                _summed(table.by_mean, locations[row], dispersions[row], math.nan)
            ):
                out[row, column] = value
            row += 1

    if not table.by_mean:
        for k in range(locations.size):
            out[k, RATE], out[k, RATE + 1], out[k, RATE + 2] = floored(locations[k]), 1.0, 0.0
    return out
