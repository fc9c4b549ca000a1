"""Graph measures of ``(..., channels, channels)`` weights.

Entry (i, j) is the edge from i to j, 0 is no edge, and the diagonal is ignored. An edge's length
is 1 / weight, so a boolean matrix gives the measures of the unweighted graph.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.functional._checks import identity, ratio
from eegtorch.kernels import full_precision, transformed


def _edges(weights: Tensor) -> Tensor:
    if not isinstance(weights, Tensor):
        raise TypeError(
            f"weights must be a torch.Tensor, not {type(weights).__name__}; use torch.as_tensor."
        )
    if weights.ndim < 2 or not weights.shape[-1] == weights.shape[-2] > 1:
        raise InputError(
            "weights must have the shape (..., channels, channels) with at least 2 channels, "
            f"not {tuple(weights.shape)}."
        )
    if weights.is_complex() or (not transformed() and (weights < 0).any()):
        raise InputError("A graph's weights must be real and not negative; take abs() first.")
    weights = weights if weights.dtype == torch.float64 else weights.float()
    if transformed():  # vmap cannot raise for a value
        weights = weights.masked_fill(weights < 0, torch.nan)
    return weights.masked_fill(identity(weights, torch.bool), 0)


def shared_threshold(first: Tensor, second: Tensor, *, share: float = 0.75) -> Tensor:
    """``share`` of the smaller of two matrices' largest edges, as ``(..., 1, 1)``.

    The edges above it make two graphs that can be compared.
    """
    if not 0 <= share <= 1:
        raise InputError(f"The threshold is a share of the maximum, from 0 to 1, not {share!r}.")
    tops = (_edges(matrix).amax((-2, -1), keepdim=True) for matrix in (first, second))
    return share * torch.minimum(*tops)


def strength(weights: Tensor) -> Tensor:
    """The sum of the edges that leave each channel: ``(..., channels)``."""
    return _edges(weights).sum(-1)


def clustering(weights: Tensor) -> Tensor:
    """How far each channel's neighbours are joined to each other: ``(..., channels)``.

    A triangle counts by the geometric mean of its weights, relative to the largest edge (Onnela
    et al. 2005), in any direction (Fagiolo 2007).
    """
    edges = _edges(weights)
    absent = edges == 0
    scaled = ratio(edges, edges.amax((-2, -1), keepdim=True))
    roots = scaled.masked_fill(absent, 1).pow(1 / 3).masked_fill(absent, 0)
    either, linked = roots + roots.mT, (~absent).to(edges.dtype)
    with full_precision(edges):
        triangles = (either @ either * either).sum(-1)
    degree, mutual = (linked + linked.mT).sum(-1), (linked * linked.mT).sum(-1)
    return ratio(triangles, 2 * (degree * (degree - 1) - 2 * mutual))


def _distances(weights: Tensor) -> Tensor:
    """Shortest paths by Floyd and Warshall; infinite where there is none, and on the diagonal."""
    edges = _edges(weights)
    absent = edges == 0
    distance = edges.masked_fill(absent, 1).reciprocal().masked_fill(absent, torch.inf)
    for k in range(edges.shape[-1]):
        distance = torch.minimum(distance, distance[..., :, k, None] + distance[..., None, k, :])
    return distance.masked_fill(identity(edges, torch.bool), torch.inf)


def global_efficiency(weights: Tensor) -> Tensor:
    """The mean over ordered pairs of 1 / shortest path length: ``(...)``.

    >>> chain = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> round(global_efficiency(chain).item(), 3)
    0.833
    """
    closeness = _distances(weights).reciprocal()
    n = closeness.shape[-1]
    return closeness.sum((-2, -1)) / (n * (n - 1))


def path_length(weights: Tensor) -> Tensor:
    """The mean shortest path over the ordered pairs that have one; NaN without edges: ``(...)``."""
    distance = _distances(weights)
    apart = distance.isinf()
    return distance.masked_fill(apart, 0).sum((-2, -1)) / (~apart).sum((-2, -1))


# Each as one number a graph.
GRAPH_MEASURES: dict[str, Callable[[Tensor], Tensor]] = {
    "global_efficiency": global_efficiency,
    "strength": lambda weights: strength(weights).mean(-1),
    "clustering": lambda weights: clustering(weights).mean(-1),
    "path_length": path_length,
}
