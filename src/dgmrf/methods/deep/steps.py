"""The steps that make up a deep prior in plain arrays, and how to run a list of them in either direction.

Every field here is a batch, of shape (batch, channels, rows, columns).
"""

from collections.abc import Sequence
from typing import Final

import numpy as np

from dgmrf.kernels.stencil import Stencil, run_chain

# In a list of steps, this marks a squeeze, which turns each 2×2 block of cells into four channels.
# Saved models hold it as JSON's null.
SQUEEZE: Final = None

# A step of a linear prior: a zero-padded convolution, or `SQUEEZE`.
Step = Stencil | None
# A step of a non-linear prior's Jacobian. An array (channels, rows, columns) holds an activation's slopes,
# and multiplies the field cell by cell.
JacobianStep = Step | np.ndarray


def forward(steps: Sequence[JacobianStep], x: np.ndarray) -> np.ndarray:
    """Apply the steps to x, biases included. The squeezes are undone at the end, so the shape is kept."""
    for step in steps:
        if step is SQUEEZE:
            x = squeezed(x)
        elif isinstance(step, Stencil):
            x = run_chain(x, [step])
        else:
            x = x * step
    return unsqueezed(x, times=squeeze_count(steps))


def backward(steps: Sequence[JacobianStep], z: np.ndarray) -> np.ndarray:
    """Apply the transpose of `forward`, without the biases, to z."""
    z = squeezed(z, times=squeeze_count(steps))
    for step in reversed(steps):
        z = step_backward(step, z)
    return z


def step_backward(step: JacobianStep, z: np.ndarray) -> np.ndarray:
    """Apply the transpose of one step, without its bias, to z."""
    if step is SQUEEZE:
        return unsqueezed(z)
    if isinstance(step, Stencil):
        return run_chain(z, [step.adjoint()])
    return z * step


def without_bias(step: Step) -> Step:
    """Return the linear part of a step."""
    if step is SQUEEZE:
        return SQUEEZE
    return step._replace(bias=None)


def squeeze_count(steps: Sequence[object]) -> int:
    """Return how many of the steps are squeezes."""
    return sum(step is SQUEEZE for step in steps)


def squeezed(x: np.ndarray, times: int = 1) -> np.ndarray:
    """Turn each 2×2 block of cells into four channels, in the order of torch's `pixel_unshuffle`."""
    for _ in range(times):
        corners = [x[..., row::2, column::2] for row, column in np.ndindex(2, 2)]
        blocks = np.stack(corners, axis=2)
        x = blocks.reshape(len(x), -1, *blocks.shape[-2:])
    return x


def unsqueezed(z: np.ndarray, times: int = 1) -> np.ndarray:
    """Undo `squeezed`. As that is a permutation, this is also its transpose."""
    for _ in range(times):
        batch, channels, rows, columns = z.shape
        spread = np.empty((batch, channels // 4, 2 * rows, 2 * columns), z.dtype)
        for corner, (row, column) in enumerate(np.ndindex(2, 2)):
            spread[..., row::2, column::2] = z[:, corner::4]
        z = spread
    return z
