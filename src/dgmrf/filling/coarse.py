"""The coarse grid of a large raster, which carries a gap's surroundings to tiles that cannot see them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dgmrf.engine.scene import Scene
from dgmrf.filling import layout
from dgmrf.filling.baselines import nearest


def block_sums(values: np.ndarray) -> np.ndarray:
    for axis in (-1, -2):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], layout.BLOCK), axis, dtype=float)
    return values


def block_means(values: np.ndarray) -> np.ndarray:
    """Over the cells that have a value; NaN where none has."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return block_sums(np.where(known, values, 0)) / block_sums(known)


def upsample(blocks: np.ndarray, shape: tuple[int, ...], degree: int = 3) -> np.ndarray:
    """A spline through the centres of the blocks, at every cell."""
    from scipy.interpolate import make_interp_spline  # slow to import, and only large rasters need it

    def weights(count: int, cells: int) -> np.ndarray:
        places = ((np.arange(cells) + 0.5) / layout.BLOCK - 0.5).clip(0, count - 1)
        if count == 1:
            return np.ones((cells, 1))
        return make_interp_spline(np.arange(count), np.eye(count), min(degree, count - 1))(places)

    return weights(blocks.shape[-2], shape[-2]) @ blocks @ weights(blocks.shape[-1], shape[-1]).T


def broad_part(plane: np.ndarray) -> np.ndarray:
    """What the coarse grid can tell of a field."""
    return upsample(nearest(block_means(plane)), plane.shape)


def summarise(scene: Scene) -> np.ndarray:
    """For each block of a part of a scene: the layers of a `Survey`."""
    values = np.where(scene.domain, scene.values, np.nan).astype(float)
    observed = ~np.isnan(values)
    detail = np.stack([plane - broad_part(plane) for plane in values])
    sums = [block_sums(layer) for layer in (observed, scene.domain & ~observed)]
    count = observed.sum(axis=0)
    count = np.where(count > 1, count, np.nan)
    unshared = (detail - np.nansum(detail, axis=0) / count) ** 2 * count / (count - 1)
    return np.stack([*sums, *map(block_means, (detail**2, unshared, values, *scene.covariates))])


@dataclass(frozen=True)
class Survey:
    """What one pass over a raster found, by block: each (slices, rows, columns) of the coarse grid."""

    observed: np.ndarray  # counts
    gaps: np.ndarray
    detail: np.ndarray  # the mean square of what the coarse grid misses
    unshared: np.ndarray  # and its variance from slice to slice, where several observe a cell
    means: np.ndarray
    covariates: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, layers: np.ndarray) -> "Survey":
        return cls(layers[0], layers[1], layers[2], layers[3], layers[4], tuple(layers[5:]))

    def say(self) -> np.ndarray:
        """How much the coarse fill counts in each block: not at all near data, and fully far from it."""
        distances = np.stack(
            [
                ndimage.distance_transform_edt(n == 0) if n.any() else np.full(n.shape, np.inf)
                for n in self.observed
            ]
        )
        return ((distances * layout.BLOCK - layout.NEAR) / (layout.FAR - layout.NEAR)).clip(0, 1)

    def constant(self, index: int) -> float | None:
        """The value of a slice that has only one."""
        means = self.means[index][self.observed[index] > 0]
        return (
            float(means[0]) if means.size > 1 and np.allclose(means, means[0], rtol=1e-14, atol=0) else None
        )

    def detail_variances(self) -> np.ndarray:
        """Of the detail that the mean lacks, far from a slice's data."""
        weights = self.observed.sum(axis=(1, 2))
        variances = np.nansum(self.detail * self.observed, axis=(1, 2)) / np.maximum(weights, 1)
        compared = self.unshared[~np.isnan(self.unshared)]
        # An empty date gets the mean of two others: it lacks its own detail, and has half of each of theirs.
        return np.where(weights > 0, variances, 1.5 * compared.mean() if compared.size else variances.max())

    def scene(self, times: np.ndarray | None) -> Scene:
        """A block with few of its cells observed is left out: its mean is not that of its centre."""
        usual = np.array([np.median(n[n > 0]) if n.any() else 1 for n in self.observed])
        values = np.where(2 * self.observed >= usual[:, None, None], self.means, np.nan)
        return Scene(values, np.broadcast_to(True, values.shape), self.covariates, times=times)


@dataclass(frozen=True)
class Backdrop:
    """The fill of the coarse grid, or of its part under one tile."""

    layers: np.ndarray  # as in a Filled
    say: np.ndarray
    detail_variances: np.ndarray  # one for each slice
    empty: np.ndarray  # for each slice, whether the whole raster observes nothing of it

    def under(self, rows: slice, columns: slice) -> "Backdrop":
        return replace(self, layers=self.layers[..., rows, columns], say=self.say[..., rows, columns])

    def merge(self, layers: np.ndarray, index: int, gaps: np.ndarray) -> None:
        """Far from data, replace the broad part of each layer of a tile's slice by the coarse fill's."""
        say = np.where(gaps, upsample(self.say[index], gaps.shape, degree=1), 0)
        far = say > 1e-9
        if not far.any():
            return
        say = (say**2 * (3 - 2 * say)).clip(0, 1)
        coarse = self.layers[:, index].astype(float)
        mean = layers[0] + say * (upsample(coarse[0], gaps.shape) - broad_part(layers[0]))
        wide = upsample(coarse[1] ** 2, gaps.shape, degree=1) + self.detail_variances[index]
        sd = np.sqrt((1 - say) * layers[1] ** 2 + say * wide)
        for sample, coarse_sample in zip(layers[2:], coarse[2:], strict=True):
            draw, coarse_draw = sample - layers[0], upsample(coarse_sample - coarse[0], gaps.shape)
            broad = broad_part(draw)
            # A tile with little data cannot tell how rough the field is, so the raster's usual detail counts.
            detail = draw - broad
            local = ndimage.gaussian_filter(nearest(block_means(np.where(gaps, detail**2, np.nan))), 2)
            gain = self.detail_variances[index] / np.where(local > 0, local, np.inf)
            detail *= np.sqrt(1 - say + say * upsample(gain, gaps.shape, degree=1))
            # The two draws are independent, so their variances mix as those of the sd do.
            sample[far] = (mean + detail + np.sqrt(1 - say) * broad + np.sqrt(say) * coarse_draw)[far]
        layers[0][far], layers[1][far] = mean[far], sd[far]
