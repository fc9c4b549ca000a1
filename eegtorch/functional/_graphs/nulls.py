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
    taken = np.tile(linked | np.eye(len(linked), dtype=bool), (count, 1, 1))
    copies = np.arange(count)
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
    shuffled = np.zeros(links.shape, weights.dtype)
    shuffled[links] = rng.permuted(np.tile(weights[linked], (count, 1)), axis=1).ravel()
    return torch.from_numpy(shuffled + shuffled.mT if undirected else shuffled)


def null_graphs(weights: Tensor, count: int = 20, *, seed: int = 0) -> Tensor:
    """Random graphs with the same degrees and weights.

    Edges swap their ends, so that each channel keeps its numbers of edges in and out, and the
    weights are dealt out anew. A symmetric matrix stays so. They are drawn on the CPU.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`.
    count : int
        How many to draw for each graph.
    seed : int
        Seeds the draws; 0 or more. Each graph of a batch starts from it.

    Returns
    -------
    Tensor
        ``(..., count, channels, channels)``, without a gradient.

    Notes
    -----
    A channel does not keep its strength. In a graph with every edge, only the weights move.

    References
    ----------
    Maslov and Sneppen 2002

    Examples
    --------
    Each channel of a ring keeps two edges:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> step = torch.eye(8).roll(1, 0)
    >>> F.strength(F.null_graphs(step + step.T, 5)).unique()
    tensor([2.])
    """
    check_count("count", count, 1)
    check_count("seed", seed, 0)
    edges = as_edges(weights).detach()
    return each_graph(lambda one: _nulls(one, count, seed), edges, (count, *edges.shape[-2:]))


def small_worldness(weights: Tensor, count: int = 20, *, seed: int = 0) -> Tensor:
    """Clustering over path length, each relative to its mean in random graphs.

    With C the mean :func:`clustering` and L the :func:`path_length`, it is
    ``(C / C_null) / (L / L_null)``. Above 1, the graph is more clustered than its paths are long.

    Parameters
    ----------
    weights, count, seed
        As in :func:`null_graphs`.

    Returns
    -------
    Tensor
        ``(...)``; NaN if no null graph has a triangle.

    Notes
    -----
    It misleads in a graph that falls apart, whose paths are only those within its parts. Volume
    conduction alone makes a small world.

    References
    ----------
    Humphries and Gurney 2008

    Examples
    --------
    A ring in which each channel is joined to the four nearest:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> ring = sum(torch.eye(20).roll(k, 0) for k in (-2, -1, 1, 2))
    >>> F.small_worldness(ring) > 2
    tensor(True)
    """

    def typical(one: Tensor) -> Tensor:
        nulls = null_graphs(one, count, seed=seed)
        return torch.stack([clustering(nulls).mean(), path_length(nulls).mean()])

    edges = as_edges(weights)
    clustered, length = each_graph(typical, edges.detach(), (2,)).unbind(-1)
    clustered = clustered.masked_fill(clustered == 0, torch.nan)
    return (clustering(edges).mean(-1) / clustered) / (path_length(edges) / length)
