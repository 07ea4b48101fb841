"""The Conway-Maxwell-Poisson normaliser by interpolation, for many evaluations near one another.

The plane of parameters is cut into squares, each with a polynomial through the sums at its Chebyshev nodes. A
square is built when first needed, and quartered until it matches the sums at its corners and centre. Squares
shrink towards ν = 0 with a log rate of 0, where Z diverges; the points nearest to there are summed.
Which square serves a point does not depend on what was asked before, so results repeat to the last bit.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.sites.cmp.sums import log_rate_at, moments_at

ERROR = 2e-8  # the most by which a value is off, relative to itself or to 1 if that is larger
_TOLERANCE = ERROR / 2  # at the points that are checked
MOST_USES = 1e4  # of one value, above which its error would add up to something

_ORDER = 6
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_TO_POWERS = np.linalg.inv(np.vander(_NODES))

_WIDEST = 0.5
_NARROWEST = 2.0**-10
_COLUMNS = 128  # of the widest squares, centred on a log rate or log mean of 0
_ROWS = 16  # from a dispersion of 0
_CAPACITY = 2**16  # polynomials
_SECTIONS = 2**8

# A square's link is one of these, or the place of its first quarter, or minus that of its polynomial.
_UNBUILT = 0
_SUMMED = 1


class Squares(NamedTuple):
    by_mean: bool
    links: Array
    polynomials: Array
    used: Array  # how many of each


@kernel
def _summed(by_mean: bool, location: float, dispersion: float) -> tuple[float, float, float]:
    """The tabulated function with its two derivatives."""
    if by_mean:
        log_rate = log_rate_at(math.exp(location), dispersion, math.nan)
        found = moments_at(log_rate, dispersion, math.inf)
        return log_rate, found.mean / found.variance, found.slope
    found = moments_at(location, dispersion, math.inf)
    return found.log_sum, found.mean, -found.mean_log_factorial


@kernel
def _smooth_width(by_mean: bool, location: float, dispersion: float) -> float:
    """A square wider than this has no hope of passing, and is costly to try."""
    if by_mean:
        return 0.5 * max(dispersion, math.exp(-location))
    return 0.5 * max(dispersion, -location) / (1 + max(location, 0.0) / (dispersion + 1e-300))


@kernel
def _fit(by_mean: bool, left: float, bottom: float, width: float, powers: Array) -> bool:
    """Fill in a square's polynomial, and say whether it is accurate."""
    half = width / 2
    powers[:] = 0.0
    for i in range(_ORDER):
        for j in range(_ORDER):
            value = _summed(by_mean, left + half * (1 + _NODES[i]), bottom + half * (1 + _NODES[j]))[0]
            for row in range(_ORDER):
                for column in range(_ORDER):
                    powers[row, column] += _TO_POWERS[row, i] * _TO_POWERS[column, j] * value
    least = math.inf
    worst = 0.0
    for u, v in ((0.0, 0.0), (-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0), (1.0, 1.0)):
        value = _summed(by_mean, left + half * (1 + u), bottom + half * (1 + v))[0]
        fitted = 0.0
        for row in range(_ORDER):
            for column in range(_ORDER):
                fitted += powers[row, column] * u ** (_ORDER - 1 - row) * v ** (_ORDER - 1 - column)
        if not math.isfinite(fitted - value):
            return False
        least = min(least, abs(value))
        worst = max(worst, abs(fitted - value))
    return worst <= _TOLERANCE * max(least, 1.0)


@kernel
def _build(by_mean: bool, left: float, bottom: float, width: float, polynomials: Array, used: Array) -> int:
    """The link of a new square. ``used`` counts the links and the polynomials."""
    if used[1] == _CAPACITY or used[0] > 4 * (_CAPACITY - 1):
        return _SUMMED
    hopeful = width <= _smooth_width(by_mean, left + width, bottom)
    if hopeful and _fit(by_mean, left, bottom, width, polynomials[used[1]]):
        used[1] += 1
        return 1 - used[1]
    if width <= _NARROWEST or _smooth_width(by_mean, left, bottom + width) < _NARROWEST:
        return _SUMMED
    used[0] += 4
    return used[0] - 4


@kernel
def interpolate(squares: Squares, locations: Array, dispersions: Array) -> Array:
    """As `log_sums` or `log_rates`, for other kernels."""
    by_mean, links, polynomials, used = squares
    out = np.empty((3, locations.size))
    # Polynomials in the location alone, since most calls have one dispersion and visit few squares.
    sections = np.empty((_SECTIONS, 2, _ORDER))
    section_links = np.zeros(_SECTIONS, np.int32)
    section_heights = np.empty(_SECTIONS)
    for k in range(locations.size):
        x = locations[k] / _WIDEST + _COLUMNS / 2
        y = dispersions[k] / _WIDEST
        width = _WIDEST
        link = _SUMMED
        if 0 <= x < _COLUMNS and 0 <= y < _ROWS:
            square = int(x) * _ROWS + int(y)
            while True:
                link = links[square]
                if link == _UNBUILT:
                    left = int(x) * width - _WIDEST * _COLUMNS / 2
                    link = links[square] = _build(by_mean, left, int(y) * width, width, polynomials, used)
                if link <= _SUMMED:
                    break
                x *= 2
                y *= 2
                width /= 2
                square = link + 2 * (int(x) & 1) + (int(y) & 1)
        if link == _SUMMED:
            out[0, k], out[1, k], out[2, k] = _summed(by_mean, locations[k], dispersions[k])
            continue
        u = 2 * (x - int(x)) - 1
        v = 2 * (y - int(y)) - 1
        slot = -link & (_SECTIONS - 1)
        if section_links[slot] != link or section_heights[slot] != v:
            section_links[slot] = link
            section_heights[slot] = v
            for row in range(_ORDER):  # Horner's rule, here and below
                inner = slope = 0.0
                for column in range(_ORDER):
                    slope = slope * v + inner
                    inner = inner * v + polynomials[-link, row, column]
                sections[slot, 0, row] = inner
                sections[slot, 1, row] = slope
        value = along_u = along_v = 0.0
        for row in range(_ORDER):
            along_u = along_u * u + value
            along_v = along_v * u + sections[slot, 1, row]
            value = value * u + sections[slot, 0, row]
        out[0, k] = value
        out[1, k] = along_u * (2 / width)
        out[2, k] = along_v * (2 / width)
    return out


class Table:
    """Each thread borrows a set of squares for the length of a call, so none needs a lock."""

    def __init__(self, by_mean: bool) -> None:
        self._by_mean = by_mean
        self._idle: list[Squares] = []

    def borrow(self) -> Squares:
        try:
            return self._idle.pop()
        except IndexError:
            links = np.zeros(4 * _CAPACITY, np.int32)
            polynomials = np.empty((_CAPACITY, _ORDER, _ORDER))
            return Squares(self._by_mean, links, polynomials, np.array([_COLUMNS * _ROWS, 1]))

    def give_back(self, squares: Squares) -> None:
        links, polynomials = squares.used.tolist()
        if links < 2 * _CAPACITY and polynomials < _CAPACITY / 2:
            self._idle.append(squares)

    def __call__(self, locations: Array, dispersions: Array) -> Array:
        squares = self.borrow()
        found = interpolate(squares, locations, dispersions)
        self.give_back(squares)
        return found


BY_RATE = Table(by_mean=False)
BY_MEAN = Table(by_mean=True)


@kernel
def summed_log_sums(log_rates: Array, dispersions: Array) -> Array:
    out = np.empty((3, log_rates.size))
    for k in range(log_rates.size):
        out[0, k], out[1, k], out[2, k] = _summed(False, log_rates[k], dispersions[k])
    return out


def log_sums(log_rates: Array, dispersions: Array, uses: float = 1.0) -> Array:
    """Three rows: log Z, and its derivatives in the log rate and in the dispersion.

    ``uses`` is the largest number of observations that share one of them.
    """
    return (BY_RATE if uses <= MOST_USES else summed_log_sums)(log_rates, dispersions)


def log_rates(log_means: Array, dispersions: Array) -> Array:
    """Three rows: the log rate that gives a mean, and its derivatives in the log mean and the dispersion."""
    return BY_MEAN(log_means, dispersions)
