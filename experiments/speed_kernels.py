"""The rows of the speed benchmark that time the kernels: seq 5×5 at depth 5, on the framed satellite grid."""

import time
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from torch import Tensor

from dgmrf.datasets.heaton import heaton
from dgmrf.kernels.autograd import apply_chain
from dgmrf.kernels.simd import WIDE
from dgmrf.kernels.stencil import Stencil
from dgmrf.kernels.threads import thread_count, thread_map, using_threads
from dgmrf.model.parameters import Preparation
from dgmrf.prior.layers.build import build_prior
from dgmrf.prior.layers.seq import SeqFilter
from dgmrf.training.fits.paper import PaperFit
from dgmrf.training.fits.problem import Dgmrf, Problem

Row = tuple[str, str]

SHAPE, BATCH = (320, 520), 16
_LANES = WIDE  # as many float32 values as fill half of the vector registers


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The best of several runs, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(works: list[Callable[[], object]], turns: int, repeats: int) -> np.ndarray:
    """Times (turns, works). Taking turns gives each the same share of a machine's busy and quiet spells."""
    return np.array([[seconds(work, repeats) for work in works] for _ in range(turns)])


def _kernel(stencil: Stencil) -> Tensor:
    places = torch.tensor([5 * (dy + 2) + dx + 2 for dy, dx in stencil.offsets])
    return torch.zeros(25).index_add(0, places, stencil.weights.float().ravel()).view(1, 1, 5, 5)


def _plain(x: Tensor, stencils: list[Stencil]) -> Tensor:
    for stencil in stencils:
        x = torch.nn.functional.conv2d(x, _kernel(stencil), padding=2)
    return x


def _depthwise(x: Tensor, stencils: list[Stencil]) -> Tensor:
    """The fields are the channels of a channels-last image."""
    fields = x.shape[1]
    for stencil in stencils:
        bias = None if stencil.bias is None else stencil.bias.float().expand(fields).contiguous()
        x = torch.nn.functional.conv2d(
            x, _kernel(stencil).expand(fields, 1, 5, 5), bias, padding=2, groups=fields
        )
    return x


@extending.intrinsic
def _in_registers(typing: Any, values: Any, rounds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(values)(context, builder, args[0]).data
        memory = builder.bitcast(data, ir.VectorType(ir.FloatType(), _LANES).as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(memory, align=1))
        half = total.type.pointee([0.5] * _LANES)
        with cgutils.for_range(builder, args[1]):
            product = builder.fmul(builder.load(total), half, flags=["contract"])
            builder.store(builder.fadd(product, half, flags=["contract"]), total)
        builder.store(builder.load(total), memory, align=1)

    return types.none(values, rounds), generate


@njit(nogil=True)
def _multiply_adds(values: np.ndarray, rounds: int) -> None:
    """values = values / 2 + 1 / 2, `rounds` times over, without touching memory."""
    _in_registers(values, rounds)


def _bandwidth() -> float:
    """Bytes a second through memory, on all threads."""
    arrays = np.ones((thread_count(), 2, 2**25), np.float32)
    return arrays.nbytes / seconds(lambda: thread_map(lambda pair: np.copyto(pair[0], pair[1]), arrays), 5)


@torch.no_grad()
def product() -> Iterator[Row]:
    stencils = [stencil._replace(bias=None) for stencil in build_prior(SeqFilter, 5).stencils() or []]
    stencils += [stencil.adjoint() for stencil in reversed(stencils)]
    x = torch.randn(BATCH, 1, *SHAPE)
    as_channels = x.transpose(0, 1).contiguous(memory_format=torch.channels_last)
    ours = apply_chain(x, stencils)
    torch.testing.assert_close(ours[:1], _plain(x[:1], stencils), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(ours, _depthwise(as_channels, stencils).transpose(0, 1), atol=1e-4, rtol=1e-4)

    cells = SHAPE[0] * SHAPE[1]
    products = cells * sum(len(stencil.offsets) for stencil in stencils)

    def on_one_thread() -> None:
        with using_threads(1):
            apply_chain(x, stencils)

    works = [
        lambda: _plain(x[:1], stencils),
        lambda: _depthwise(as_channels, stencils),
        lambda: thread_map(lambda _: _multiply_adds(np.ones(_LANES, "f4"), products // _LANES), range(BATCH)),
        lambda: apply_chain(x, stencils),
        on_one_thread,
        lambda: apply_chain(x[:1], stencils),
    ]
    times = np.median(in_turns(works, 30, 10), axis=0) / [1, BATCH, BATCH, BATCH, BATCH, 1]
    plain, depthwise, arithmetic, fused, serial, single = times
    yield f"GᵀGx, each of {BATCH} fields", f"{1e3 * fused:.2f} ms (one field alone: {1e3 * single:.2f} ms)"
    yield "against plain conv2d", f"{plain / fused:.0f}× ({1e3 * plain:.1f} ms)"
    yield "against depthwise, channels-last", f"{depthwise / fused:.1f}× ({1e3 * depthwise:.2f} ms)"
    yield "against one thread", f"{serial / fused:.2f}×"
    bandwidth = _bandwidth()
    floor = max(arithmetic, 2 * 4 * cells / bandwidth)
    machine = f"{products / arithmetic / 1e9:.0f} G multiply-adds/s, {bandwidth / 1e9:.0f} GB/s"
    yield "against the roofline", f"{floor / fused:.0%} ({1e3 * floor:.2f} ms: {machine})"


def paper_step() -> Iterator[Row]:
    def step_seconds(in_torch: bool) -> float:
        problem = Problem(heaton("satellite").scene, Preparation(scale="max"))
        fit, steps = PaperFit(Dgmrf(build_prior(SeqFilter, 5), 1e-3), problem, seed=0), count()

        def depthwise_log_prior(prior: torch.nn.Module, samples: int, seed: int) -> Tensor:
            noise = torch.randn(1, *SHAPE, samples).permute(0, 3, 1, 2)
            z = _depthwise(torch.addcmul(fit.q.mean, fit.q.log_sd.exp(), noise), prior.stencils())
            return prior.log_det(problem.y.shape) - z.square().sum() / (2 * samples)

        if in_torch:  # the rest of the step is shared
            fit.q.expected_log_prior, fit.q.is_fused = depthwise_log_prior, lambda prior: False
        return seconds(lambda: [fit.step(next(steps)) for _ in range(10)], 5) / 10

    ours, theirs = step_seconds(False), step_seconds(True)
    yield "One step of the paper's recipe, Nq = 10", f"{1e3 * ours:.1f} ms"
    yield "against depthwise, channels-last", f"{theirs / ours:.1f}× ({1e3 * theirs:.0f} ms)"
