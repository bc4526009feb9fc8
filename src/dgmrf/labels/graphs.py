"""A graph as a user gives it, to a symmetric matrix of weights."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dgmrf.errors import DgmrfWarning, InputError

Where = Callable[[int], str]  # names a row


def adjacency(graph: Any, count: int, names: pd.Index | None) -> sparse.csr_array:
    """From a matrix, a NetworkX graph, or rows of two nodes and any weight. `names` label the values."""
    nodes = pd.RangeIndex(count) if names is None else names
    if hasattr(graph, "is_directed"):  # NetworkX
        unlabelled = isinstance(nodes, pd.RangeIndex)
        if unlabelled and len(graph) == count and list(graph) != list(nodes):
            numbered = {*graph} == {*nodes}
            nodes = nodes if numbered else pd.Index(list(graph), tupleize_cols=False)
            order = "by node number" if numbered else "in the order of graph.nodes"
            _note(f"The values were taken {order}. To be sure, give a Series that is labelled by node.")
        if unlabelled and len(graph) != count:
            raise InputError(
                f"The graph has {len(graph):,} nodes, but there are {count:,} values. Give one for each."
            )
        edges = pd.DataFrame(list(graph.edges(data="weight", default=1.0)), columns=range(3))
        return from_edges(nodes, edges[0], edges[1], edges[2].to_numpy(float), directed=graph.is_directed())
    try:
        shape = np.shape(graph)
    except ValueError:
        raise InputError(
            "Some edges have a weight and some have none. Give one for all, or for none."
        ) from None
    if sparse.issparse(graph) or (shape == (count, count) and count > 3):
        if isinstance(graph, pd.DataFrame) and {*graph.index} == {*graph.columns} == {*nodes}:
            graph = graph.loc[nodes, nodes]
        if shape != (count, count):
            raise InputError(f"The graph's matrix is {shape}, but there are {count:,} values.")
        links = sparse.coo_array(sparse.csr_array(graph))
        return from_edges(
            pd.RangeIndex(count),
            links.row,
            links.col,
            links.data,
            lambda k: f"row {links.row[k]} of the matrix",
        )
    edges = pd.DataFrame(graph) if len(shape) == 2 else pd.DataFrame()
    edges = edges.T if len(edges) == 2 and edges.shape[1] > 3 else edges
    if edges.shape[1] not in (2, 3):
        raise InputError(
            "graph must be a sparse matrix, a NetworkX graph, or rows of two nodes and any weight."
        )
    weights = pd.to_numeric(edges.iloc[:, 2], "coerce").to_numpy(float) if edges.shape[1] == 3 else None
    return from_edges(nodes, edges.iloc[:, 0], edges.iloc[:, 1], weights)


def from_edges(
    nodes: pd.Index,
    first: Any,
    second: Any,
    weights: np.ndarray | None,
    where: Where = "edge {}".format,
    node: Where = "value {}".format,
    directed: bool = True,
) -> sparse.csr_array:
    """An edge given twice, either way round, counts once with its larger weight. Loops are dropped."""
    if nodes.has_duplicates:
        row = int(nodes.duplicated().argmax())
        raise InputError(f"The id {nodes[row]!r} comes again in {node(row)}. Give each node once.")
    ends = np.array([nodes.get_indexer(pd.Index(each, tupleize_cols=False)) for each in (first, second)])
    if (unknown := (ends < 0).any(0)).any():
        row = int(unknown.argmax())
        name = np.asarray(first if ends[0, row] < 0 else second, object)[row]
        raise InputError(
            f"The node {name!r} in {where(row)} is unknown. Add it, with a blank value, or drop the edge."
        )
    weights = np.ones(ends.shape[1]) if weights is None else np.asarray(weights, float)
    if (wrong := ~((weights >= 0) & np.isfinite(weights))).any():
        row = int(wrong.argmax())
        weight = "missing" if np.isnan(weights[row]) else f"{weights[row]:g}"
        raise InputError(f"The weight in {where(row)} is {weight}. Weights must be numbers, 0 or more.")
    order = np.argsort(-weights, kind="stable")
    order = order[((ends[0] != ends[1]) & (weights > 0))[order]]
    order = order[np.unique(ends[0, order] * len(nodes) + ends[1, order], return_index=True)[1]]
    given = sparse.csr_array((weights[order], ends[:, order].astype(np.int32)), (len(nodes),) * 2)
    both = given.maximum(given.T)
    if not both.nnz:
        raise InputError("The graph has no edge between two nodes. Check its edges.")
    if (one_way := (both != given).nnz) and directed:
        _note(f"{one_way:,} edges ran one way only, and were made symmetric.")
    return sparse.csr_array(both)


def _note(line: str) -> None:
    warnings.warn(line, DgmrfWarning, stacklevel=5)
