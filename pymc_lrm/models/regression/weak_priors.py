"""Priors that take their scale from the design. They are a formula's defaults, and place an expansion."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._densities import Quadratic
from pymc_lrm.data.layout import Layout
from pymc_lrm.distributions.covariance import lkj_shapes
from pymc_lrm.gaussian.hierarchy import Hierarchy, ScalePrior
from pymc_lrm.laws.cmp import dispersion_reach

GROUP_FREEDOM = 3.0  # of the half-t prior on the standard deviation of group effects
LKJ_CONCENTRATION = 1.0
# How far each direction of a design may move a predictor, as a standard deviation.
_LOG_MEAN_REACH = 5.0
_FLAT_REACH = 2.0  # for log odds, whose likelihood is flat towards −∞
_DEPENDENT = 1e-7  # the share of a column that earlier ones must leave for it to count as its own direction


class WeakPrior(NamedTuple):
    """Coefficients for which whitener·(coefficients − mean) is standard normal."""

    mean: Array
    whitener: Array
    dependent: Array  # the columns that add no direction

    @classmethod
    def of(cls, design: Array, centre: float, reach: float) -> "WeakPrior":
        """The predictor is near ``centre``. What each column adds to the earlier ones moves it by ``reach``.

        So the prior on the predictor is the same whatever the origin and the unit of each covariate.
        """
        width = design.shape[1]
        own = np.abs(np.linalg.qr(design, mode="r").diagonal())
        is_new = np.pad(own, (0, width - len(own))) > _DEPENDENT * np.linalg.norm(design, axis=0)
        directions, triangle = np.linalg.qr(design[:, is_new])
        largest = np.abs(design).max(axis=0)
        whitener = np.diag(np.where(largest > 0, largest, 1.0))
        # A direction's size on the rows that inform it: 1 for a rare level, 1.6 sd for a normal covariate.
        sizes = np.sum(np.abs(directions) ** 3, axis=0)
        whitener[np.ix_(is_new, is_new)] = sizes[:, None] * triangle
        mean = np.zeros(width)
        mean[is_new] = np.linalg.solve(triangle, centre * directions.sum(axis=0))
        return cls(mean, whitener / reach, np.flatnonzero(~is_new))

    @classmethod
    def of_dispersion(cls, reach: float) -> "WeakPrior":
        """The prior of a single dispersion, before it is cut off at 0."""
        return cls(np.zeros(1), np.array([[1 / reach]]), np.empty(0, int))

    @property
    def covariance(self) -> Array:
        loading = scipy.linalg.solve_triangular(self.whitener, np.eye(len(self.mean)))
        return loading @ loading.T


def location_prior(design: Array, counts: Array, offset: Array | float, by_mean: bool) -> WeakPrior:
    """A log rate is about the dispersion times the log of the mean, so it needs the wider prior."""
    log_mean = np.log((counts.sum() + 0.5) / len(counts))
    reach = _LOG_MEAN_REACH if by_mean else dispersion_reach(counts) * (1 + abs(log_mean))
    return WeakPrior.of(design, log_mean - np.mean(offset), reach)


def zero_prior(design: Array, counts: Array, offset: Array, is_hurdle: bool) -> WeakPrior:
    """About the odds at which all zeros are added ones, for a hurdle, or else half of them."""
    share = (np.sum(counts == 0) + 0.5) / (len(counts) + 1) / (1 if is_hurdle else 2)
    return WeakPrior.of(design, scipy.special.logit(share) - offset.mean(), _FLAT_REACH)


class RandomEffects(NamedTuple):
    """Effects that lie group by group, and the scale of the half-t prior on each one's standard deviation."""

    units: Array
    is_correlated: bool = False


class WorkingPrior(NamedTuple):
    """A whole prior on η."""

    hierarchy: Hierarchy
    fixed: Quadratic
    start: Array  # its mean, with a Poisson's dispersion in place of one at its floor


def working_prior(
    layout: Layout, priors: Mapping[str, WeakPrior], pools: Mapping[str, RandomEffects], floors: Array
) -> WorkingPrior:
    """Between them, ``priors`` and ``pools`` hold every parameter of the layout."""
    mean = np.zeros(layout.size)
    whiteners = []
    for name in layout.labels:
        place = layout.place(name)
        length = place.stop - place.start
        if name in priors:
            mean[place] = priors[name].mean
            whiteners.append(scipy.sparse.csr_array(priors[name].whitener))
        else:
            whiteners.append(scipy.sparse.csr_array((length, length)))
    whitener = scipy.sparse.block_diag(whiteners, format="csr")
    precision = scipy.sparse.csr_array(whitener.T @ whitener)
    box = Hierarchy.of_box(floors, np.full(layout.size, np.inf))
    hierarchy = _pooled(box, [(layout.place(name), pool) for name, pool in pools.items()])
    return WorkingPrior(hierarchy, Quadratic(precision, precision @ mean), np.maximum(mean, floors + 1))


def _pooled(box: Hierarchy, pools: Sequence[tuple[slice, RandomEffects]]) -> Hierarchy:
    log_sd = box.log_sd.copy()
    members: list[Array] = []  # of each scale
    priors: list[ScalePrior] = []
    correlated = [box.correlated]
    for place, pool in pools:
        width = len(pool.units)
        effects = np.arange(place.start, place.stop).reshape(-1, width)
        log_sd[effects] = np.log(pool.units)
        members += list(effects.T)
        priors += [ScalePrior.half_t(GROUP_FREEDOM)] * width
        if pool.is_correlated:
            correlated.append(np.column_stack(np.broadcast_arrays(effects[:, 0], width, len(priors))))
            shapes = lkj_shapes(LKJ_CONCENTRATION, width)
            members += [box.members] * len(shapes)
            priors += [ScalePrior.beta(shape, shape) for shape in shapes]
    flat = np.concatenate([box.members, *members])
    return box._replace(
        log_sd=log_sd,
        starts=np.cumsum([0, *map(len, members)]),
        members=flat,
        exponents=np.ones(len(flat)),
        scale_priors=np.array(priors).reshape(-1, len(ScalePrior._fields)),
        correlated=np.concatenate(correlated),
    )
