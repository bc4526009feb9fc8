import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse

import dgmrf
from dgmrf.methods.graph import prior as layers
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep
from dgmrf.prior.layers.graph import GraphPrior
from dgmrf.scores import score

STEPS = [GraphStep(1.0, -0.95, 0.3), GraphStep(1.0, -0.5, 0.0)]


def web(count, seed=0):
    return sparse.csr_array(
        nx.to_scipy_sparse_array(nx.powerlaw_cluster_graph(count, 2, 0.7, seed)), dtype=float
    )


def test_an_estimated_log_determinant_is_within_its_stated_error(monkeypatch):
    exact = GraphChain(Graph(web(600)), STEPS)
    assert exact.log_det_error() == 0
    monkeypatch.setattr(layers, "EXACT_NODES", 100)
    estimated = GraphChain(Graph(web(600)), STEPS)
    assert abs(estimated.log_det() - exact.log_det()) < 3 * estimated.log_det_error() < 6
    assert np.abs(np.log(estimated.diagonal / GraphChain(exact.graph, STEPS, 600).diagonal)).mean() < 0.2


def test_the_torch_layers_are_the_plain_ones():
    prior, x = (
        GraphPrior(Graph(web(30)), 2),
        torch.randn(1, 1, 1, 30, dtype=torch.float64, requires_grad=True),
    )
    plain = GraphChain(prior.graph, [GraphStep(*(each.item() for each in step)) for step in prior.steps()])
    assert_allclose(prior.linear(x).detach()[0], plain.apply(x.detach().numpy()[0]))
    assert_allclose(prior.precision_diagonal(plain.shape).detach(), plain.diagonal)
    assert prior.log_det(plain.shape).item() == pytest.approx(plain.log_det())
    assert torch.autograd.gradcheck(prior.log_density, x)


def test_a_drawn_field_is_filled_about_as_well_as_by_its_true_prior(tmp_path):
    weights, rng = web(700), np.random.default_rng(0)
    G = GraphChain(Graph(weights), STEPS).forward(np.eye(700))
    truth, hidden = (
        np.linalg.solve(G, rng.normal(size=700)) + 0.3 * rng.normal(size=700),
        rng.random(700) < 0.5,
    )
    best = np.linalg.solve(G.T @ G + np.diag(~hidden / 0.09), truth * ~hidden / 0.09)
    data = np.where(hidden, np.nan, truth)
    result = dgmrf.fill(data, graph=weights, samples=20)
    scores = score(truth[hidden], result.mean[hidden], result.sd[hidden])
    assert scores["rmse"] < 1.04 * score(truth[hidden], best[hidden])["rmse"]
    assert 0.9 < scores["cvg"] < 0.99
    assert (result.samples.std(0) / result.sd)[hidden].mean() == pytest.approx(1, abs=0.1)
    result.model.save(tmp_path / "m.json")
    assert_allclose(dgmrf.fill(data, graph=weights, model=tmp_path / "m.json").mean, result.mean)
    with pytest.raises(dgmrf.InputError, match="fills only graphs"):
        dgmrf.fill(data.reshape(20, 35), model=result.model)


def test_named_nodes_features_and_nodes_on_their_own():
    graph, rng = nx.relabel_nodes(nx.path_graph(60), "n{}".format), np.random.default_rng(0)
    graph.add_node("island"), graph.add_edge("a", "b")
    size = pd.Series(rng.normal(size=63), list(graph))[::-1]
    values = (
        (10 + 3 * size + 0.1 * rng.normal(size=63)).where(np.arange(63) % 3 == 1).where(size.index != "a")
    )
    with pytest.warns(dgmrf.DgmrfWarning, match="Only 20 nodes"):
        result = dgmrf.fill(values, graph=graph, covariates=size[::-1].to_frame(), effort="fast")
    assert np.abs(result.mean - 10 - 3 * size).max() < 1
    assert result.sd[["island", "a", "b"]].between(0.03, 2).all()


def test_a_stated_noise_is_used_with_a_saved_model_too():
    weights, rng = web(400), np.random.default_rng(0)
    truth = np.linalg.solve(GraphChain(Graph(weights), STEPS).forward(np.eye(400)), rng.normal(size=400))
    hidden, is_spoilt = rng.random((2, 400)) < 0.3
    model = dgmrf.fill(np.where(hidden, np.nan, truth), graph=weights, effort="fast").model
    sds = np.where(is_spoilt, 10 * truth.std(), 0.05)
    spoilt = np.where(hidden, np.nan, truth + sds * rng.normal(size=400))
    told, untold = (dgmrf.fill(spoilt, graph=weights, model=model, noise=noise) for noise in (sds, None))
    assert np.abs(told.mean - truth)[hidden].mean() < 0.5 * np.abs(untold.mean - truth)[hidden].mean()
    assert_allclose(told.sd[~hidden], sds[~hidden])
