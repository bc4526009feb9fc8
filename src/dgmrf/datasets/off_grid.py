"""The benchmark cases that are no grids: scattered points, and graphs."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay

from dgmrf.core.data import Covariate, Nodes, Points
from dgmrf.datasets.cases import data_path
from dgmrf.datasets.dataset import Dataset


def points(name: str, use_covariates: bool = False) -> Dataset:
    """Read a table whose columns are x, y, the value, any covariates, and `test`."""
    x, y, values, *features, is_test = pd.read_csv(data_path(f"points/{name}.csv")).to_numpy(float).T
    covariates = [
        Covariate(f"Covariate {number}", feature) for number, feature in enumerate(features, start=1)
    ]
    data = Points.of(values, np.column_stack([x, y]), covariates if use_covariates else ())
    return Dataset.hiding(data, is_test == 1)


def wikipedia(name: str, seed: int = 0) -> Dataset:
    """Read the log of each page's traffic, on the links between pages (Rozemberczki et al., 2021)."""
    edges = pd.read_csv(data_path(f"graphs/{name}_edges.csv"))
    pages = pd.read_csv(data_path(f"graphs/{name}_target.csv"))
    traffic = pages.sort_values("id")["target"].to_numpy(float)
    return _half_hidden(np.log(traffic), edges.to_numpy(), seed)


def walker_mesh(seed: int = 0) -> Dataset:
    """Triangulate all the Walker Lake points."""
    table = pd.read_csv(data_path("points/walker.csv")).drop_duplicates(["x", "y"])
    x, y, values, *_ = table.to_numpy(float).T
    triangles = Delaunay(np.column_stack([x, y])).simplices
    sides = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1).reshape(-1, 2)
    return _half_hidden(values, sides, seed)


def _half_hidden(values: np.ndarray, edges: np.ndarray, seed: int) -> Dataset:
    """`edges` is (edges, 2). Loops and repeats are dropped."""
    count = len(values)
    first, second = edges.T
    is_link = first != second
    links = sparse.coo_array((np.ones(is_link.sum()), (first[is_link], second[is_link])), (count, count))
    weights = sparse.csr_array((links + links.T) > 0, dtype=float)
    hidden = np.random.default_rng(seed).permutation(count) < count // 2
    return Dataset.hiding(Nodes.of(values, weights), hidden)
