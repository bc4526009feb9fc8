"""Scenes that are no grid: values at scattered places, or on the nodes of a graph."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dgmrf.errors import InputError
from dgmrf.filling.options import Options
from dgmrf.filling.reports import NOTHING_OBSERVED, Account, Outcome, Summary, thin_data_warnings
from dgmrf.fits.nodes import learn_nodes
from dgmrf.fits.points import learn_points, usual_step
from dgmrf.kernels.threads import serial_blas, using_threads
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep
from dgmrf.model import nodes
from dgmrf.model.file import Model, model_of_each
from dgmrf.model.grid import Slice
from dgmrf.model.parameters import GraphModel
from dgmrf.model.points.surface import Surface
from dgmrf.observations.points import Points
from dgmrf.observations.scene import Scene, in_float64

_ROUNDS_A_ROUND = 8  # a graph's EM takes so many for each that an effort gives a series


def surface_of(points: Points, options: Options, step: float = np.inf) -> Surface:
    """On a lattice no coarser than `step`."""
    with using_threads(options.threads), serial_blas():
        model = learn_points(points, options.transform, options.seed)
        return Surface(model, points, min(step, usual_step(points.places)))


def described(surface: Surface) -> dict[str, Any]:
    """As a member in a report."""
    return surface.solve.described("Matérn") | asdict(surface.model.field)


def fill_points(scene: Scene, options: Options) -> Outcome:
    """Its summary's model holds the warp."""
    assert scene.places is not None
    values, features = scene.values.ravel(), np.reshape(scene.covariates, (-1, scene.values.size)).T
    gaps, noise = (
        np.isnan(values),
        (options.noise or 0) * (np.ones(len(values)) if scene.noise is None else scene.noise.ravel()),
    )
    surface = surface_of(Points(scene.places, values, features, noise**2)[~gaps], options)
    layers = np.tile(values, (2 + options.samples, 1))
    layers[1] = np.sqrt(surface.noise)
    with using_threads(options.threads):
        layers[:, gaps] = surface.layers(scene.places[gaps], features[gaps], options.samples, options.seed)
    account = Account(int((~gaps).sum()), int(gaps.sum()), 0, members=[described(surface)])
    return Outcome(layers[:, None, None], Summary(surface.model, [account]))  # type: ignore[arg-type]


def fill_graph(scene: Scene, options: Options) -> Outcome:
    scene, graph = in_float64(scene), Graph(scene.graph)
    part, (model,) = Slice(scene, 0), model_of_each(options.model, 1)
    if part.count < 3 or not part.spread:
        raise InputError(
            "At least three nodes need values, and not all the same." if part.count else NOTHING_OBSERVED
        )
    with using_threads(options.threads), serial_blas():
        if not isinstance(model, GraphModel):
            model = learn_nodes(
                part, graph, _ROUNDS_A_ROUND * max(options.effort.rounds, 1), options.noise, options.seed
            )
        fill = nodes.predict(part, graph, model, options.samples, options.seed)
        if graph.size <= 30_000:  # of a larger graph only a part is learned from
            chain = GraphChain(graph, [GraphStep(*layer) for layer in model.layers])
            fill.members[0] |= {"log_det": chain.log_det(), "log_det_error": chain.log_det_error()}
    changed = part.domain & (~part.observed | options.denoise)
    layers = np.where(changed, [fill.mean, fill.sd, *(fill.mean + fill.deviations)], scene.values[0])
    layers[1] = np.where(part.domain, fill.sd, np.nan)
    gaps = part.domain & ~part.observed
    expected = model.mae_per_sd * float(fill.sd[gaps].mean()) if model.expected_mae and gaps.any() else None
    warnings = [line.replace("cells", "nodes") for line in thin_data_warnings(part.count)]
    if blanks := int(np.isnan(scene.covariates).sum()):
        warnings.append(f"{blanks:,} values of the covariates are missing, and were estimated.")
    account = Account(
        part.count, part.gaps, 0, expected, model.noise, fill.members, [], warnings, model.checks
    )
    return Outcome(layers[:, None], Summary(Model((model,)), [account]))
