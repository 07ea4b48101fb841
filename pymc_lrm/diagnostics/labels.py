"""The classes of a latent field's sites."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_lrm._common import listing, warn
from pymc_lrm._compat import Result, group, has_group
from pymc_lrm.diagnostics.figures import Figure, new_figure
from pymc_lrm.sampling.fields import labels
from pymc_lrm.sampling.fields.step import classes_key

_MOST_TICKS = 12


def label_probabilities(idata: Result, name: str) -> xr.DataArray:
    """The posterior probability of each class at each site of a `LatentField`, with the classes last.

    It warns if the chains do not name the classes alike.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `sample` or ``pm.sample``.
    name : str
    """
    shares = _by_chain(idata, name)
    for finding in labels.switching_findings(name, shares.values):
        warn(finding)
    return shares.mean("chain", dtype=float)


def _by_chain(idata: Result, name: str) -> xr.DataArray:
    posterior = group(idata, "posterior")
    if has_group(idata, labels.GROUP) and name in group(idata, labels.GROUP):
        return group(idata, labels.GROUP)[name].sel(chain=posterior.chain)
    if name not in posterior or posterior[name].dtype.kind not in "iu":
        raise ValueError(f"The result has no labels named {name!r}. Its variables are {listing(posterior)}.")
    draws = posterior[name]
    classes = np.arange(_classes(idata, name) or int(draws.max()) + 1)
    shares = xr.concat([(draws == k).mean("draw") for k in classes], f"{name}_class")
    return shares.assign_coords({f"{name}_class": classes}).transpose("chain", ..., f"{name}_class")


def _classes(idata: Result, name: str) -> int:
    """0 if the result does not say."""
    key = classes_key(name)
    if has_group(idata, "sample_stats") and key in group(idata, "sample_stats"):
        return int(group(idata, "sample_stats")[key].max())
    return int(group(idata, "posterior").attrs.get(key, 0))


def plot_labels(idata: Result, name: str, image: Any = None) -> Figure:
    """An image beside the likeliest class of each site of a `LatentField`, and the chance that it is wrong.

    Of a stack or a volume, the first grid is shown.

    Parameters
    ----------
    idata, name
        As for `label_probabilities`.
    image : array_like, optional
        The default is the first observed variable that has an entry, or a row of them, for each site. Rows
        are averaged.
    """
    chances = label_probabilities(idata, name).values
    shape = chances.shape[:-1]
    if len(shape) < 2:
        raise ValueError(f"{name} is not on a grid. Draw label_probabilities on a map of your own.")
    shown = (
        _observed_image(idata, shape) if image is None else np.ma.filled(np.ma.asarray(image, float), np.nan)
    )
    if shown is not None and shown.shape[: len(shape)] != shape:
        raise ValueError(f"image has shape {shown.shape}, but {name} has shape {shape}.")
    first = (0,) * (len(shape) - 2)
    classes = chances.shape[-1]
    panels: list[tuple[str, Any, dict[str, Any]]] = [
        ("likeliest class", chances[first].argmax(-1), {"vmin": -0.5, "vmax": classes - 0.5}),
        (
            "chance of another",
            1 - chances[first].max(-1),
            {"cmap": "magma", "vmin": 0, "vmax": 1 - 1 / classes},
        ),
    ]
    if shown is not None:
        panels.insert(
            0,
            (
                "observed",
                np.ma.masked_invalid(shown[first].reshape(*shape[-2:], -1)).mean(-1),
                {"cmap": "gray"},
            ),
        )
    figure, (axes,) = new_figure(
        1, len(panels), (3.7 * len(panels), 0.5 + 2.8 * np.clip(shape[-2] / shape[-1], 0.3, 2))
    )
    for axis, (title, values, style) in zip(axes, panels, strict=True):
        picture = axis.imshow(values, interpolation="nearest", **style)
        is_classes = "cmap" not in style
        picture.set_cmap(
            (picture.cmap.resampled(classes) if is_classes else picture.cmap).with_extremes(bad="C0")
        )
        ticks = range(0, classes, -(-classes // _MOST_TICKS)) if is_classes else None
        figure.colorbar(picture, ax=axis, shrink=0.8, ticks=ticks)
        axis.set(title=title, xticks=[], yticks=[])
    return figure


def _observed_image(idata: Result, shape: tuple[int, ...]) -> Any:
    observed = group(idata, "observed_data").values() if has_group(idata, "observed_data") else ()
    return next((x.values.astype(float) for x in observed if x.shape[: len(shape)] == shape), None)
