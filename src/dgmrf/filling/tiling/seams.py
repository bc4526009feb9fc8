"""A large grid that goes round the globe: continued past its edges for the tiles, and closed again."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from dgmrf.filling.tiling import partition
from dgmrf.observations.scene import Scene


def unwrapped(scene: Scene) -> tuple[Scene, tuple[slice, slice]]:
    """With each wrapping edge continued by the cells of the other side; and where the original lies in it."""
    lengths = scene.values.shape[1:]
    margins = [
        min(2 * partition.HALO + n // 32, n) * wraps for n, wraps in zip(lengths, scene.wrap, strict=True)
    ]
    inner = slice(margins[0], margins[0] + lengths[0]), slice(margins[1], margins[1] + lengths[1])
    if not any(margins):
        return scene, inner

    def padded(array: Any) -> Any:
        return np.pad(array, [(0, 0), *((margin, margin) for margin in margins)], mode="wrap")

    values, domain, *covariates = map(padded, (scene.values, scene.domain, *scene.covariates))
    scene = replace(scene, noise=None if scene.noise is None else padded(scene.noise))
    return replace(
        scene, values=values, domain=domain, covariates=tuple(covariates), wrap=(False, False)
    ), inner


def closed(layers: da.Array, inner: tuple[slice, slice]) -> da.Array:
    """The original's cells. The seam was filled twice, once at each end, and the two are faded together."""
    for axis, cells in zip((2, 3), inner, strict=True):
        if cells.start == 0:
            continue
        fade = min(partition.FEATHER, (cells.stop - cells.start) // 2)
        along = da.moveaxis(layers, axis, -1)
        first, last = (along[..., edge - fade : edge + fade] for edge in (cells.start, cells.stop))
        seam = _faded(first, last).astype(layers.dtype)
        parts = [seam[..., fade:], along[..., cells.start + fade : cells.stop - fade], seam[..., :fade]]
        layers = da.moveaxis(da.concatenate(parts, axis=-1), -1, axis)
    return layers


def _faded(first: da.Array, last: da.Array) -> da.Array:
    share = (np.arange(first.shape[-1]) + 0.5) / first.shape[-1]
    moments = last[:2] + share * (first[:2] - last[:2])
    # The two ends drew different noise, so it is their variances that must add up to one.
    samples = moments[0] + np.sqrt(share) * (first[2:] - first[0]) + np.sqrt(1 - share) * (last[2:] - last[0])
    return da.concatenate([moments, samples])
