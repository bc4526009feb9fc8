"""The benchmark cases that are no grids: scattered points, and graphs."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay

from dgmrf.datasets.cases import data_path
from dgmrf.datasets.dataset import Dataset


def _row(truth: np.ndarray, hidden: np.ndarray, features: tuple[np.ndarray, ...] = ()) -> Dataset:
    return Dataset(np.where(hidden, np.nan, truth)[None], truth[None], tuple(each[None] for each in features))


def points(name: str, use_covariates: bool = False) -> Dataset:
    """From columns x, y, the value, any covariates, and `test`."""
    x, y, values, *features, test = pd.read_csv(data_path(f"points/{name}.csv")).to_numpy(float).T
    return _row(values, test == 1, tuple(features) * use_covariates).within(places=np.c_[x, y])


def _half_hidden(values: np.ndarray, ends: np.ndarray, seed: int) -> Dataset:
    ends, count = ends[ends[:, 0] != ends[:, 1]], len(values)
    links = sparse.coo_array((np.ones(len(ends)), ends.T), (count, count))
    hidden = np.random.default_rng(seed).permutation(count) < count // 2
    return _row(values, hidden).within(graph=sparse.csr_array((links + links.T) > 0, dtype=float))


def wikipedia(name: str, seed: int = 0) -> Dataset:
    """The log of each page's traffic, on the links between pages (Rozemberczki et al., 2021)."""
    edges, pages = (pd.read_csv(data_path(f"graphs/{name}_{part}.csv")) for part in ("edges", "target"))
    return _half_hidden(np.log(pages.sort_values("id")["target"].to_numpy(float)), edges.to_numpy(), seed)


def walker_mesh(seed: int = 0) -> Dataset:
    """A triangulation of all the Walker Lake points."""
    table = pd.read_csv(data_path("points/walker.csv")).drop_duplicates(["x", "y"]).to_numpy(float)
    triangles = Delaunay(table[:, :2]).simplices
    return _half_hidden(table[:, 2], np.stack([triangles, np.roll(triangles, 1, 1)], -1).reshape(-1, 2), seed)
