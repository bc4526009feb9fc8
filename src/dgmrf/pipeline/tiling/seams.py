"""A large grid that goes round the globe: continued past its edges for the tiles, and closed again."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from dgmrf.core.data import Raster, Window
from dgmrf.core.prediction import Prediction
from dgmrf.pipeline.lazy import Lazy
from dgmrf.pipeline.tiling import partition

_MARGIN_SHARE = 32  # one part in so many of the way round, besides two halos, for the coarse grid's sake


@dataclass(frozen=True)
class Unwrapped:
    """A raster with each wrapping edge continued by the cells of the other side."""

    raster: Raster
    original: Window  # where the original lies in it

    @classmethod
    def of(cls, raster: Raster) -> "Unwrapped":
        """Continue the axes that wrap. Any other raster stays as it is."""
        margins = [
            min(2 * partition.HALO + length // _MARGIN_SHARE, length) if wraps else 0
            for length, wraps in zip(raster.shape[1:], raster.wrap, strict=True)
        ]
        rows, columns = (
            slice(margin, margin + length) for margin, length in zip(margins, raster.shape[1:], strict=True)
        )
        original = Window(rows=rows, columns=columns)
        if not any(margins):
            return cls(raster, original)

        def padded(array: np.ndarray) -> np.ndarray:
            return np.pad(array, [(0, 0), *((margin, margin) for margin in margins)], mode="wrap")

        return cls(replace(raster.with_planes(padded), wrap=(False, False)), original)

    def closed(self, prediction: Prediction) -> Prediction:
        """Return the original's cells. Its seam was filled twice, once at each end, and the two are faded."""
        for axis, cells in ((-2, self.original.rows), (-1, self.original.columns)):
            if cells.start > 0:
                # A linear fade for the moments. The two ends drew different noise, so for the deviations it
                # is the variances that must add up.
                prediction = Prediction(
                    mean=_closed(prediction.mean, axis, cells, are_independent=False),
                    sd=_closed(prediction.sd, axis, cells, are_independent=False),
                    deviations=_closed(prediction.deviations, axis, cells, are_independent=True),
                )
        return prediction


def _closed(array: Lazy, axis: int, cells: slice, are_independent: bool) -> Lazy:
    fade = min(partition.FEATHER, (cells.stop - cells.start) // 2)
    along = da.moveaxis(array, axis, -1)
    at_start = along[..., cells.start - fade : cells.start + fade]
    at_end = along[..., cells.stop - fade : cells.stop + fade]
    share = (np.arange(2 * fade) + 0.5) / (2 * fade)
    if are_independent:
        seam = np.sqrt(share) * at_start + np.sqrt(1 - share) * at_end
    else:
        seam = at_end + share * (at_start - at_end)
    seam = seam.astype(array.dtype)
    middle = along[..., cells.start + fade : cells.stop - fade]
    return da.moveaxis(da.concatenate([seam[..., fade:], middle, seam[..., :fade]], axis=-1), -1, axis)
