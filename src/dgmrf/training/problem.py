"""The one place where data become framed, scaled tensors, and predictions go back to the data's units."""

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.errors import InputError

SCALES = ("sd", "max", "none")
TRENDS = ("linear", "ols", "none")
TREND_PRECISION = 1e-4  # the supplement's v


class Problem(nn.Module):
    """The observed cells alone, so that no fit can see a test cell.

    `y` (zero in the gaps) and `mask` have shape (bands, rows, columns), frame included. `covariates` is
    (count, bands, rows, columns), or None where no trend is to be integrated out.
    """

    y: Tensor
    mask: Tensor
    covariates: Tensor | None

    def __init__(
        self,
        observed: np.ndarray,
        covariates: tuple[np.ndarray, ...] = (),
        *,
        frame: int = 10,
        period: int = 1,
        scale: str = "sd",
        trend: str = "linear",
    ) -> None:
        super().__init__()
        if covariates and trend == "none":
            raise InputError("Covariates are part of the trend; choose model.trend=linear or ols.")
        # The far sides of the frame grow until the grid can be squeezed.
        padding = [(frame, frame + -(n + 2 * frame) % period) for n in observed.shape[1:]]
        self.crop = (slice(None), *(slice(frame, frame + n) for n in observed.shape[1:]))
        centre, self.unit = _centre_and_unit(observed, scale)
        y = np.pad((observed - centre) / self.unit, [(0, 0), *padding], constant_values=np.nan)
        mask = ~np.isnan(y)
        basis = _trend_basis(y.shape, [np.pad(grid, padding, mode="edge") for grid in covariates])
        removed = np.zeros_like(y)
        if trend == "ols":
            removed = np.tensordot(np.linalg.lstsq(basis[:, mask].T, y[mask])[0], basis, axes=1)
        self.offset = centre + self.unit * removed[self.crop]
        self.register_buffer("y", torch.from_numpy(np.nan_to_num(y - removed)), persistent=False)
        self.register_buffer("mask", torch.from_numpy(mask), persistent=False)
        integrated = torch.from_numpy(basis) if trend == "linear" else None
        self.register_buffer("covariates", integrated, persistent=False)

    def restore(self, mean: Tensor, variance: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd in the data's units, without the frame."""
        inner_mean, inner_variance = (t.detach().double().cpu().numpy()[self.crop] for t in (mean, variance))
        return self.offset + self.unit * inner_mean, self.unit * np.sqrt(inner_variance)


def _centre_and_unit(observed: np.ndarray, scale: str) -> tuple[np.ndarray, np.ndarray]:
    bands = observed.reshape(len(observed), 1, 1, -1)
    if (np.nanmax(bands, axis=-1) == np.nanmin(bands, axis=-1)).any():
        raise InputError("The observed cells of a band all have one value, so there is no prior to learn.")
    zero = np.zeros(bands.shape[:-1])
    if scale == "sd":
        return np.nanmean(bands, axis=-1), np.nanstd(bands, axis=-1)
    return zero, np.nanmax(np.abs(bands), axis=-1) if scale == "max" else zero + 1


def _trend_basis(shape: tuple[int, ...], covariates: list[np.ndarray]) -> np.ndarray:
    """A constant, the two coordinates and the standardised covariates, once for each band."""
    bands, rows, columns = shape
    coordinates = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    standardised = [(grid - grid.mean()) / (grid.std() or 1) for grid in covariates]
    grids = np.stack([np.ones((rows, columns)), *coordinates, *standardised])
    return np.einsum("ab,pij->apbij", np.eye(bands), grids).reshape(-1, *shape)
