"""Random graphs with the same degrees, and small-worldness beside them."""

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import check_count
from eegtorch.functional._graphs.measures import (
    as_edges,
    clustering,
    each_graph,
    is_undirected,
    path_length,
)

_TRIES_AN_EDGE = 10


def _rewired(
    linked: np.ndarray, undirected: bool, count: int, rng: np.random.Generator
) -> np.ndarray:
    """``count`` copies, in which a to b and c to d become a to d and c to b wherever they can."""
    first, second = np.nonzero(np.triu(linked) if undirected else linked)
    sources, targets = np.tile(first, (count, 1)), np.tile(second, (count, 1))
    # With the diagonal taken, no edge can come to join a channel to itself.
    taken, copies = (
        np.tile(linked | np.eye(len(linked), dtype=bool), (count, 1, 1)),
        np.arange(count),
    )
    for _ in range(_TRIES_AN_EDGE * len(first)):
        one, other = rng.integers(len(first), size=(2, count))
        a, b, c, d = (ends[copies, k] for k in (one, other) for ends in (sources, targets))
        if undirected:
            c, d = np.where(rng.random(count) < 0.5, (c, d), (d, c))
        k = np.flatnonzero(~(taken[copies, a, d] | taken[copies, c, b]))
        a, b, c, d = a[k], b[k], c[k], d[k]
        taken[k, a, b] = taken[k, c, d] = False
        taken[k, a, d] = taken[k, c, b] = True
        if undirected:
            taken[k, b, a] = taken[k, d, c] = False
            taken[k, d, a] = taken[k, b, c] = True
        targets[k, one[k]], sources[k, other[k]], targets[k, other[k]] = d, c, b
    return taken & ~np.eye(len(linked), dtype=bool)


def _nulls(edges: Tensor, count: int, seed: int) -> Tensor:
    weights, rng = edges.cpu().numpy(), np.random.default_rng(seed)
    linked, undirected = weights != 0, bool(is_undirected(edges))
    absent = ~(linked | np.eye(len(linked), dtype=bool))
    if absent.sum() < linked.sum():  # Rewiring the gaps does the same, and more tries succeed.
        links = ~(_rewired(absent, undirected, count, rng) | np.eye(len(linked), dtype=bool))
    else:
        links = _rewired(linked, undirected, count, rng)
    if undirected:
        links, linked = np.triu(links), np.triu(linked)
    found = np.zeros(links.shape, weights.dtype)
    found[links] = rng.permuted(np.tile(weights[linked], (count, 1)), axis=1).ravel()
    return torch.from_numpy(found + found.mT if undirected else found)


def null_graphs(weights: Tensor, count: int = 20, *, seed: int = 0) -> Tensor:
    """Random graphs like each of these: ``(..., count, channels, channels)``.

    Each channel keeps its numbers of edges in and out (Maslov and Sneppen 2002), and the weights
    are dealt out anew. They are drawn on the CPU, and have no gradient.
    """
    check_count("count", count, 1)
    check_count("seed", seed, 0)
    edges = as_edges(weights).detach()
    return each_graph(lambda one: _nulls(one, count, seed), edges, (count, *edges.shape[-2:]))


def small_worldness(weights: Tensor, count: int = 20, *, seed: int = 0) -> Tensor:
    """Clustering over path length, each relative to its mean in ``count`` null graphs: ``(...)``.

    Above 1, the graph is more clustered than its paths are long (Humphries and Gurney 2008). It is
    NaN if no null graph has a triangle, and misleads in a graph that falls apart, whose paths are
    only those within its parts. Volume conduction alone makes a small world.
    """

    def typical(one: Tensor) -> Tensor:
        nulls = null_graphs(one, count, seed=seed)
        return torch.stack([clustering(nulls).mean(), path_length(nulls).mean()])

    edges = as_edges(weights)
    clustered, length = each_graph(typical, edges.detach(), (2,)).unbind(-1)
    clustered = clustered.masked_fill(clustered == 0, torch.nan)
    return (clustering(edges).mean(-1) / clustered) / (path_length(edges) / length)
