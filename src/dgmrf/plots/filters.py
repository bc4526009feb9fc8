"""The picture of a learned prior: each layer's taps, and what it does to waves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dgmrf.kernels.stencil import Stencil
from dgmrf.plots.panels import DPI, GAP_COLOUR

_MOST_LAYERS = 8
_MOST_CHANNELS = 4  # of a layer's blocks, along each side
_FREQUENCIES = 65  # along each axis; it is odd, so that zero is among them
_PANEL = (2.7, 2.3)
_LEAST_GAIN = 1e-3  # of the greatest; an intrinsic filter has none at all for a constant


def filters_figure(stencils: Sequence[Stencil]) -> Figure:
    """Draw a column for each of the first layers, with its taps above its gain.

    A layer of several channels has a block of taps for each pair of them, with the outputs down the side.
    """
    stencils = stencils[:_MOST_LAYERS]
    width, height = _PANEL
    figure = Figure(figsize=(width * len(stencils) + 0.4, 2 * height), dpi=DPI, layout="constrained")
    axes = figure.subplots(2, len(stencils), squeeze=False)
    for number, stencil in enumerate(stencils):
        _draw_taps(axes[0, number], stencil, f"Layer {number + 1}: taps")
        _draw_gain(axes[1, number], stencil)
    axes[1, 0].set_ylabel("Cycles a cell, down")
    return figure


def log_gain(stencil: Stencil) -> np.ndarray:
    """Return log₁₀ of the layer's gain on each wave, from −½ to ½ cycles a cell on both axes.

    With several channels it is the mean over them, which the determinant gives.
    """
    frequencies = np.linspace(-np.pi, np.pi, _FREQUENCIES)
    dy, dx = np.array(stencil.offsets).T
    waves = np.exp(1j * (frequencies[:, None, None] * dy + frequencies[:, None] * dx))
    response = np.einsum("oct,yxt->yxoc", stencil.weights, waves)
    gain = np.abs(np.linalg.det(response)) ** (1 / len(stencil.weights))
    return np.log10(np.maximum(gain, _LEAST_GAIN * gain.max()))


def _draw_taps(axis: Axes, stencil: Stencil, title: str) -> None:
    taps = _as_blocks(stencil)
    largest = np.nanmax(np.abs(taps))
    image = axis.imshow(taps, cmap="RdBu_r", vmin=-largest, vmax=largest)
    axis.set(title=title, xticks=[], yticks=[], facecolor=GAP_COLOUR)
    axis.figure.colorbar(image, ax=axis, shrink=0.8)


def _as_blocks(stencil: Stencil) -> np.ndarray:
    """Lay the filters out as they lie on the grid, with NaN where they have no tap and between them."""
    weights = stencil.weights[:_MOST_CHANNELS, :_MOST_CHANNELS]
    channels = len(weights)
    radius = int(np.abs(stencil.offsets).max())
    side = 2 * radius + 2  # with a line to part it from the next
    blocks = np.full((channels, side, channels, side), np.nan)
    for tap, (dy, dx) in enumerate(stencil.offsets):
        blocks[:, radius + dy, :, radius + dx] = weights[:, :, tap]
    return blocks.reshape(channels * side, channels * side)[:-1, :-1]


def _draw_gain(axis: Axes, stencil: Stencil) -> None:
    image = axis.imshow(log_gain(stencil), cmap="viridis", extent=(-0.5, 0.5, 0.5, -0.5))
    ticks = [-0.5, 0, 0.5]
    axis.set(title="Spectrum: log₁₀ gain", xticks=ticks, yticks=ticks, xlabel="Cycles a cell, across")
    axis.figure.colorbar(image, ax=axis, shrink=0.8)
