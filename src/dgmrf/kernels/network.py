"""Networks of stencils: the one description of work that the CPU kernel takes.

A network is a list of planes, each a field on the same grid. The first are its inputs. Every later one is

    plane[i, j] = scale[i, j] · (bias + Σₜ weightₜ · sourceₜ[i + dyₜ, j + dxₜ]),

where each source is an earlier plane, and zero outside the grid. Any plane may be an output. A plane may also
have probes, which are inner products Σᵢⱼ plane[i, j] · source[i + dy, j + dx]. A chain of convolutions, its
adjoint, the product with a precision matrix and the gradient of a weight are all such networks.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, product

import numpy as np

from dgmrf.kernels.simd import ROWS
from dgmrf.kernels.sweep import NONE, Fields, RowBand, Scratch, sweep
from dgmrf.kernels.tables import NetworkPlane, Tables, Tap
from dgmrf.kernels.threads import thread_count, thread_map

Offsets = tuple[tuple[int, int], ...]  # where a stencil's taps lie, as (dy, dx) from its centre

CENTRE: Offsets = ((0, 0),)

# How work is cut up for threads. These were set by judgement, and changing them changes probes' rounding.
_MULTIPLY_ADDS_WORTH_A_THREAD = 4_000_000  # handing over less costs more than it saves
_FEWEST_ROWS_IN_A_BAND = 32  # each band computes some rows of its neighbours again
_ROWS_FOR_TWO_MORE_BANDS = 512  # an even number of bands shares out well

_NO_SCALES = np.empty((0, 0, 0), np.float32)
_MISMATCH = "The weights or the channels do not match the stencils."

# glibc hands big arrays back to the system, and faults their pages in afresh, until it has seen a bigger one
# freed. Showing it one (never touched, so at no cost) takes a fifth off every fit. It heeds none over 32 MiB.
np.empty(30 << 20, np.uint8)


def mirrored(offsets: Offsets) -> Offsets:
    """Return the offsets of a stencil's adjoint."""
    return tuple((-dy, -dx) for dy, dx in offsets)


def taps_of(sources: Sequence[int], offsets: Offsets) -> list[Tap]:
    """List every offset of every source plane, in the order of a weight array (source, offset)."""
    return [(source, dy, dx) for source in sources for dy, dx in offsets]


class Network:
    """Planes, each fed by earlier ones, starting from `channels` inputs. A plane is known by its index.

    Weights, biases and probe sums all follow the order of the planes. Once run, a network must not change.
    """

    def __init__(self, channels: int) -> None:
        self.planes = [NetworkPlane(input=channel) for channel in range(channels)]
        self.inputs = list(range(channels))

    def add(self, taps: list[Tap], scale: int = NONE) -> int:
        """Add a plane with these taps, multiplied by the scale map `scale` if one is given, and return it."""
        self.planes.append(NetworkPlane(taps, scale=scale))
        return len(self.planes) - 1

    def add_layer(self, sources: Sequence[int], offsets: Offsets, channels: int) -> list[int]:
        """Add a convolution: `channels` planes that each read every source at every offset. Return them."""
        return [self.add(taps_of(sources, offsets)) for _ in range(channels)]

    def set_outputs(self, planes: Sequence[int]) -> None:
        """Make these planes the channels of the output, in this order."""
        for channel, plane in enumerate(planes):
            self.planes[plane].output = channel

    def run(
        self,
        weights: np.ndarray,
        inputs: np.ndarray,
        outputs: np.ndarray,
        biases: np.ndarray | None = None,
        scales: np.ndarray | None = None,
        in_bands: bool = True,
    ) -> np.ndarray:
        """Fill `outputs` from `inputs`, and return each probe's sum over the whole batch.

        Both are contiguous, of shape (batch, channels, rows, columns). `weights` has one value for each tap
        and `biases` one for each plane, in the dtype of the inputs. `scales` is (maps, rows, columns), in
        float32. With `in_bands`, a single large field is cut into bands of rows, for threads to share.
        """
        return self.bind(weights, inputs.shape[2:], biases, scales).run(inputs, outputs, in_bands)

    def bind(
        self,
        weights: np.ndarray,
        shape: tuple[int, ...],
        biases: np.ndarray | None = None,
        scales: np.ndarray | None = None,
    ) -> "BoundNetwork":
        """Prepare to `run` many times with these weights, on fields of their dtype and of (rows, columns)."""
        if biases is None:
            biases = np.zeros(len(self.planes), weights.dtype)
        return BoundNetwork(self, shape, weights, biases, _NO_SCALES if scales is None else scales)


class BoundNetwork:
    """A network with its weights, biases and scale maps, for grids of one size. Threads may share it."""

    def __init__(
        self,
        network: Network,
        shape: tuple[int, ...],
        weights: np.ndarray,
        biases: np.ndarray,
        scales: np.ndarray,
    ) -> None:
        self._tables = _tables_of(network, shape, weights.dtype)
        if len(weights) != self._tables.weight_count:
            raise ValueError(_MISMATCH)
        self._program = self._tables.program(weights, biases)
        self._scales = scales
        self._idle_scratch: list[Scratch] = []
        self._input_shape = (len(network.inputs), *shape)
        self._probe_count = len(self._program.probes)

        height, width = shape
        self._multiply_adds = height * width * (len(weights) + self._probe_count)  # for one item of a batch
        self._whole_grid = RowBand(0, height)

    def run(self, inputs: np.ndarray, outputs: np.ndarray, in_bands: bool = True) -> np.ndarray:
        """Fill `outputs` from `inputs`, and return the probes' sums, as `Network.run` does."""
        # The kernel itself checks nothing.
        if inputs.shape[1:] != self._input_shape:
            raise ValueError(_MISMATCH)
        if not inputs.dtype == outputs.dtype == self._program.weights.dtype:
            raise ValueError("The kernel needs inputs, outputs and weights of one dtype.")
        if not (inputs.flags.c_contiguous and outputs.flags.c_contiguous and self._scales.flags.c_contiguous):
            raise ValueError("The kernel needs contiguous arrays.")

        batch = len(inputs)
        if batch * self._multiply_adds < _MULTIPLY_ADDS_WORTH_A_THREAD:
            return self.run_band(inputs, outputs, self._whole_grid).sum(axis=0)

        def run_task(task: tuple[slice, RowBand]) -> np.ndarray:
            items, band = task
            return self.run_band(inputs[items], outputs[items], band)

        at_once = max(1, _MULTIPLY_ADDS_WORTH_A_THREAD // (2 * self._multiply_adds))
        groups = [slice(first, first + at_once) for first in range(0, batch, at_once)]
        bands = self._bands() if in_bands and batch == 1 else [self._whole_grid]
        return np.concatenate(thread_map(run_task, product(groups, bands))).sum(axis=0)

    def run_band(self, inputs: np.ndarray, outputs: np.ndarray, band: RowBand) -> np.ndarray:
        """Write a band of each field of a batch, unchecked, and return the probes' sums, (batch, probes)."""
        sums = np.zeros((len(inputs), self._probe_count))
        try:
            scratch = self._idle_scratch.pop()
        except IndexError:  # none has been made yet, or other threads are using them all
            scratch = self._tables.scratch()
        sweep(self._program, scratch, Fields(inputs, self._scales, outputs), band, sums)
        self._idle_scratch.append(scratch)
        return sums

    def _bands(self) -> list[RowBand]:
        # Probes are summed over the same bands even on one thread, so that their rounding stays the same.
        if self._probe_count == 0 and thread_count() == 1:
            return [self._whole_grid]
        return _cut_into_bands(self._whole_grid.end, self._multiply_adds)


@lru_cache(maxsize=256)
def _tables_of(network: Network, shape: tuple[int, ...], dtype: np.dtype) -> Tables:
    return Tables(network.planes, shape, dtype)


def _cut_into_bands(height: int, multiply_adds: int) -> list[RowBand]:
    """Cut the rows into bands of whole blocks, each worth a thread, whatever the number of threads."""
    count = min(
        multiply_adds // _MULTIPLY_ADDS_WORTH_A_THREAD,
        height // _FEWEST_ROWS_IN_A_BAND,
        2 * (height // _ROWS_FOR_TWO_MORE_BANDS + 1),
    )
    count = max(count, 1)
    first_rows = [height * band // (ROWS * count) * ROWS for band in range(count)]
    return [RowBand(first, end) for first, end in pairwise([*first_rows, height])]
