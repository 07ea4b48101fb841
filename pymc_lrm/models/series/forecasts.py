"""A series' future."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lrm._common import Array, NoDistributionError, warn
from pymc_lrm.data.observations import Data

_EXPLOSION = 100  # times the largest count seen
_MOST_REPLACED = 0.1  # the share of paths; if more grow that far, it is a trend of the model


@dataclass(frozen=True)
class SeriesForecaster:
    draw: Callable[[Data, Array, np.random.Generator, Array], Array]  # the family's `forecast`
    future: Array  # the covariates, by series, step and column
    series: Sequence[Any]  # their labels
    largest_seen: float

    sweeps = 1

    @property
    def size(self) -> int:
        return self.future.shape[0] * self.future.shape[1]

    def path(self, data: Data, eta: Array, rng: np.random.Generator) -> Array:
        try:
            return self.draw(data, eta, rng, self.future).astype(float)
        except NoDistributionError:
            return np.full(self.future.shape[:2], np.inf)

    def labelled(self, paths: Array, name: str, rng: np.random.Generator) -> tuple[Array, dict[str, Any]]:
        together = paths.reshape(*paths.shape[:2], -1)
        paths = _without_explosions(together, self.largest_seen, name, rng).reshape(paths.shape)
        steps = {"step": np.arange(1, self.future.shape[1] + 1)}
        if list(self.series) == [None]:
            return paths[:, :, 0], steps
        return paths, {"series": list(self.series), **steps}


def _without_explosions(paths: Array, largest_seen: float, name: str, rng: np.random.Generator) -> Array:
    """Near ν = 0 one large count can feed on itself, and a single such path would decide every mean."""
    exploded = paths.max(axis=-1) > _EXPLOSION * (largest_seen + 1)
    if exploded.mean() > _MOST_REPLACED:
        if np.isinf(paths).any():
            share = np.isinf(paths).any(axis=-1).mean()
            raise NoDistributionError(
                f"{share:.0%} of the paths of {name} explode past any count that can be drawn, so the fitted "
                "series is not stable. Forecast fewer steps, or give past_count a narrower prior."
            )
    elif exploded.any():
        warn(
            f"{exploded.mean():.2%} of the paths of {name} explode to over {_EXPLOSION} times the largest "
            "count seen. Others replace them, so the forecast is conditional on there being no explosion."
        )
        paths[exploded] = rng.choice(paths[~exploded], exploded.sum())
    return paths.astype(np.int64)
