"""The rows of the speed benchmark that time the kernels: seq 5×5 at depth 5, on the framed satellite grid."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from fitting import quiet_trainer
from llvmlite import ir
from measuring import Row, in_turns, seconds
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from pytorch_lightning.callbacks import LambdaCallback
from torch import Tensor

from dgmrf.datasets.heaton import heaton
from dgmrf.kernels.autograd import apply_chain
from dgmrf.kernels.compiled import Intrinsic, intrinsic
from dgmrf.kernels.simd import WIDE
from dgmrf.kernels.stencil import Stencil
from dgmrf.kernels.threads import thread_count, thread_map, using_threads
from dgmrf.prior import Prior
from dgmrf.prior.layers.build import build_prior
from dgmrf.prior.layers.seq import SeqFilter
from dgmrf.training import DgmrfModule, GridDataModule
from dgmrf.training.fits.paper import PaperFit
from dgmrf.training.fits.variational import Variational

_TIMED_STEPS = 60

SHAPE = (320, 520)  # the satellite grid, with a frame of ten cells
BATCH = 16
DEPTH = 5
_SIDE = 5  # of a seq filter's square
_RADIUS = _SIDE // 2
_FLOAT32_BYTES = 4
_LANES = WIDE  # as many float32 values as fill half of the vector registers
_VALUES_BEYOND_CACHE = 2**25  # 128 MiB in float32


def _square_filter(stencil: Stencil[Tensor]) -> Tensor:
    """Return the taps of a one-channel stencil as the weight of a `conv2d`."""
    places = torch.tensor([(dy + _RADIUS) * _SIDE + dx + _RADIUS for dy, dx in stencil.offsets])
    flat_filter = torch.zeros(_SIDE * _SIDE).index_add(0, places, stencil.weights.float().ravel())
    return flat_filter.view(1, 1, _SIDE, _SIDE)


def _plain(x: Tensor, stencils: list[Stencil[Tensor]]) -> Tensor:
    """Apply the chain in the obvious way, with one `conv2d` for each layer."""
    for stencil in stencils:
        x = torch.nn.functional.conv2d(x, _square_filter(stencil), padding=_RADIUS)
    return x


def _depthwise(x: Tensor, stencils: list[Stencil[Tensor]]) -> Tensor:
    """Apply the chain depthwise, to fields that are the channels of a channels-last image."""
    fields = x.shape[1]
    for stencil in stencils:
        weight = _square_filter(stencil).expand(fields, 1, _SIDE, _SIDE)
        bias = None if stencil.bias is None else stencil.bias.float().expand(fields).contiguous()
        x = torch.nn.functional.conv2d(x, weight, bias, padding=_RADIUS, groups=fields)
    return x


@intrinsic
def _in_registers(typing_context: object, values: types.Array, rounds: types.Integer) -> Intrinsic:
    """Write the loop of `_multiply_adds` on one explicit vector, which LLVM keeps in registers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        array, round_count = arguments
        vector = ir.VectorType(ir.FloatType(), _LANES)
        data = context.make_array(values)(context, builder, array).data
        memory = builder.bitcast(data, vector.as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(memory, align=1))
        half = vector([0.5] * _LANES)
        with cgutils.for_range(builder, round_count):
            halved = builder.fmul(builder.load(total), half, flags=["contract"])
            builder.store(builder.fadd(halved, half, flags=["contract"]), total)
        builder.store(builder.load(total), memory, align=1)

    return types.none(values, rounds), generate


@njit(nogil=True)
def _multiply_adds(values: np.ndarray, rounds: int) -> None:
    """Set values = values / 2 + 1 / 2, `rounds` times over, without touching memory."""
    _in_registers(values, rounds)


def _bandwidth() -> float:
    """Measure the bytes a second that go through memory, when every thread copies a large array."""
    pairs = np.ones((thread_count(), 2, _VALUES_BEYOND_CACHE), np.float32)

    def copy(pair: np.ndarray) -> None:
        destination, source = pair
        np.copyto(destination, source)

    return pairs.nbytes / seconds(lambda: thread_map(copy, pairs), repeats=5)


class _ProductTimes(NamedTuple):
    """The seconds that one field's product takes, in each way of computing it."""

    plain: float
    depthwise: float
    arithmetic: float  # as many multiply-adds, all in registers
    ours: float
    ours_on_one_thread: float
    ours_alone: float  # not in a batch


def _time_product(stencils: list[Stencil[Tensor]], multiply_adds: int) -> _ProductTimes:
    """Check that the ways of applying the chain agree, and time them."""
    batch = torch.randn(BATCH, 1, *SHAPE)
    one_field = batch[:1]
    as_channels = batch.transpose(0, 1).contiguous(memory_format=torch.channels_last)

    ours = apply_chain(batch, stencils)
    torch.testing.assert_close(ours[:1], _plain(one_field, stencils), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(ours, _depthwise(as_channels, stencils).transpose(0, 1), atol=1e-4, rtol=1e-4)

    def arithmetic_of_a_field(_: int) -> None:
        _multiply_adds(np.ones(_LANES, np.float32), multiply_adds // _LANES)

    def on_one_thread() -> None:
        with using_threads(1):
            apply_chain(batch, stencils)

    works_and_field_counts = {
        "plain": (lambda: _plain(one_field, stencils), 1),
        "depthwise": (lambda: _depthwise(as_channels, stencils), BATCH),
        "arithmetic": (lambda: thread_map(arithmetic_of_a_field, range(BATCH)), BATCH),
        "ours": (lambda: apply_chain(batch, stencils), BATCH),
        "ours_on_one_thread": (on_one_thread, BATCH),
        "ours_alone": (lambda: apply_chain(one_field, stencils), 1),
    }
    works, field_counts = zip(*works_and_field_counts.values(), strict=True)
    times = np.median(in_turns(list(works), turns=30, repeats=10), axis=0) / field_counts
    return _ProductTimes(**dict(zip(works_and_field_counts, times, strict=True)))


@torch.no_grad()
def product() -> Iterator[Row]:
    """Time the product GᵀGx against torch's convolutions, and against the limits of the machine."""
    forward = [stencil._replace(bias=None) for stencil in build_prior(SeqFilter, DEPTH).stencils()]
    stencils = forward + [stencil.adjoint() for stencil in reversed(forward)]
    cells = SHAPE[0] * SHAPE[1]
    multiply_adds = cells * sum(len(stencil.offsets) for stencil in stencils)

    times = _time_product(stencils, multiply_adds)
    yield (
        f"GᵀGx, each of {BATCH} fields",
        f"{1e3 * times.ours:.2f} ms (one field alone: {1e3 * times.ours_alone:.2f} ms)",
    )
    yield "against plain conv2d", f"{times.plain / times.ours:.0f}× ({1e3 * times.plain:.1f} ms)"
    yield (
        "against depthwise, channels-last",
        f"{times.depthwise / times.ours:.1f}× ({1e3 * times.depthwise:.2f} ms)",
    )
    yield "against one thread", f"{times.ours_on_one_thread / times.ours:.2f}×"

    # No kernel can be faster than its arithmetic, or than reading the field and writing the result.
    bandwidth = _bandwidth()
    roofline = max(times.arithmetic, 2 * _FLOAT32_BYTES * cells / bandwidth)
    machine = f"{multiply_adds / times.arithmetic / 1e9:.0f} G multiply-adds/s, {bandwidth / 1e9:.0f} GB/s"
    yield "against the roofline", f"{roofline / times.ours:.0%} ({1e3 * roofline:.2f} ms: {machine})"


def _step_seconds(in_torch: bool) -> float:
    """Time a step of the paper's fit under Lightning. `in_torch` replaces only its samples' energy."""
    module = DgmrfModule(build_prior(SeqFilter, DEPTH), "paper")

    def depthwise_log_prior(q: Variational, prior: Prior, samples: int, seed: int) -> Tensor:
        noise = torch.randn(1, *SHAPE, samples).permute(0, 3, 1, 2)  # channels-last
        z = _depthwise(torch.addcmul(q.mean, q.log_sd.exp(), noise), prior.stencils())
        return prior.log_det(q.y.shape) - z.square().sum() / (2 * samples)

    ends = []
    clock = LambdaCallback(on_train_batch_end=lambda *_: ends.append(time.perf_counter()))
    with ExitStack() as changes:
        if in_torch:
            changes.enter_context(patch.object(Variational, "expected_log_prior", depthwise_log_prior))
            changes.enter_context(patch.object(PaperFit, "is_fused", return_value=False))
        quiet_trainer(_TIMED_STEPS, [clock]).fit(module, GridDataModule(heaton("satellite")))
    return float(np.median(np.diff(ends)))


def paper_step() -> Iterator[Row]:
    """Time one step of the paper's fit, with our kernel and with torch's depthwise convolution."""
    ours = _step_seconds(in_torch=False)
    theirs = _step_seconds(in_torch=True)
    yield "One step of the paper's recipe, Nq = 10", f"{1e3 * ours:.1f} ms"
    yield "against depthwise, channels-last", f"{theirs / ours:.1f}× ({1e3 * theirs:.0f} ms)"
