"""Graph measures of ``(..., channels, channels)`` weights.

Entry (i, j) is the edge from i to j, 0 is no edge, and the diagonal is ignored. An edge's length
is 1 / weight, so a boolean matrix gives the measures of the unweighted graph.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from eegtorch._checks import check_number
from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device
from eegtorch.functional._checks import identity, ratio
from eegtorch.kernels import full_precision, transformed

_EQUAL_PATHS = 1e-12


def as_edges(weights: Tensor) -> Tensor:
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


def each_graph(function: Callable[[Tensor], Tensor], edges: Tensor, shape: Sequence[int]) -> Tensor:
    """``function`` gives ``shape`` for one matrix."""
    graphs = edges.reshape(-1, *edges.shape[-2:])
    results = edges.new_empty(len(graphs), *shape)
    for k, graph in enumerate(graphs):
        results[k] = function(graph)
    return results.reshape((*edges.shape[:-2], *shape))


def is_undirected(edges: Tensor) -> Tensor:
    """As ``(..., 1, 1)``. Rounding may have parted the two halves."""
    return torch.isclose(edges, edges.mT, atol=0, equal_nan=True).all((-2, -1), keepdim=True)


def proportional_threshold(weights: Tensor, density: float) -> Tensor:
    """The weights with only the strongest edges left.

    Graphs then have as many edges, whatever their mean coupling. A symmetric matrix stays so. Among
    equal edges the first are kept.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`.
    density : float
        The fraction of all possible edges to keep, from 0 to 1. The count is rounded.

    Returns
    -------
    Tensor
        ``(..., channels, channels)``, with 0 for the other edges and on the diagonal. Gradients
        flow through the edges that are left.

    Notes
    -----
    A weakly coupled recording fills its fraction with edges that are noise, and so looks more
    random. At a low density a graph can fall apart.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.proportional_threshold(torch.tensor([[1, 3, 1], [3, 1, 2], [1, 2, 1]]), 0.3)
    tensor([[0., 3., 0.],
            [3., 0., 0.],
            [0., 0., 0.]])
    """
    check_number("density", density, 0, 1)
    edges = as_edges(weights)
    n, undirected = edges.shape[-1], is_undirected(edges)
    candidates = torch.where(undirected, edges.triu(), edges).detach().flatten(-2)
    ranks = candidates.argsort(dim=-1, descending=True, stable=True).argsort(-1).view(edges.shape)
    ordered, unordered = (math.floor(n * (n - 1) * density / ways + 0.5) for ways in (1, 2))
    upper = (ranks < unordered).triu()
    return edges * torch.where(undirected, upper | upper.mT, ranks < ordered)


def shared_threshold(first: Tensor, second: Tensor, *, share: float = 0.75) -> Tensor:
    """One threshold for two matrices: the edges above it make graphs that can be compared.

    It is ``share * min(largest edge of first, largest edge of second)``.

    Parameters
    ----------
    first, second : Tensor
        Weights, as in :func:`strength`.
    share : float
        From 0 to 1.

    Returns
    -------
    Tensor
        ``(..., 1, 1)``, in the unit of the weights.

    Notes
    -----
    It rests on a single edge. The two graphs can differ in their number of edges, which moves most
    graph measures by itself; :func:`proportional_threshold` avoids that.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> before = torch.tensor([[1.0, 0.4], [0.4, 1.0]])
    >>> after = torch.tensor([[1.0, 0.8], [0.8, 1.0]])
    >>> F.shared_threshold(before, after)
    tensor([[0.3000]])
    """
    if not 0 <= share <= 1:
        raise InputError(f"The threshold is a fraction of the maximum, from 0 to 1, not {share!r}.")
    tops = (as_edges(matrix).amax((-2, -1), keepdim=True) for matrix in (first, second))
    return share * torch.minimum(*tops)


def strength(weights: Tensor) -> Tensor:
    """The sum of the edges that leave each channel.

    Parameters
    ----------
    weights : Tensor
        Real ``(..., channels, channels)``, not negative. Entry (i, j) is the edge from i to j, 0 is
        no edge, and the diagonal is ignored. A boolean matrix gives the unweighted graph.

    Returns
    -------
    Tensor
        ``(..., channels)``, in the unit of ``weights``. For the edges that arrive, pass
        ``weights.mT``.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.strength(torch.tensor([[9, 1, 2], [1, 9, 0], [2, 0, 9]]))
    tensor([3., 1., 2.])
    """
    return as_edges(weights).sum(-1)


def clustering(weights: Tensor) -> Tensor:
    """How far each channel's neighbours are joined to each other.

    It is the fraction of the possible triangles at a channel that exist, in any direction. Each
    counts by the geometric mean of its weights, relative to the graph's largest edge.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`.

    Returns
    -------
    Tensor
        ``(..., channels)`` from 0 to 1; 0 for a channel with fewer than two neighbours.

    Notes
    -----
    One outlying edge lowers every value. Without a threshold all triangles exist, so it says little
    more than the mean weight over the largest.

    References
    ----------
    Onnela et al. 2005; Fagiolo 2007, for directed graphs

    Examples
    --------
    A triangle, with a fourth channel joined to its first:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.clustering(torch.tensor([[0, 1, 1, 1], [1, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]]))
    tensor([0.3333, 1.0000, 1.0000, 0.0000])
    """
    edges = as_edges(weights)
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
    edges = as_edges(weights)
    absent = edges == 0
    distance = edges.masked_fill(absent, 1).reciprocal().masked_fill(absent, torch.inf)
    for k in range(edges.shape[-1]):
        distance = torch.minimum(distance, distance[..., :, k, None] + distance[..., None, k, :])
    return distance.masked_fill(identity(edges, torch.bool), torch.inf)


def global_efficiency(weights: Tensor) -> Tensor:
    """The mean over ordered pairs of ``1 / shortest path length``.

    An edge's length is ``1 / weight``, and a pair without a path counts as 0.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`.

    Returns
    -------
    Tensor
        ``(...)``, in the unit of ``weights``.

    Notes
    -----
    It is proportional to the weights, so stronger coupling everywhere raises it with no change in
    the graph's layout.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> chain = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> round(F.global_efficiency(chain).item(), 3)
    0.833
    """
    closeness = _distances(weights).reciprocal()
    n = closeness.shape[-1]
    return closeness.sum((-2, -1)) / (n * (n - 1))


def path_length(weights: Tensor) -> Tensor:
    """The mean shortest path over the ordered pairs that have one.

    An edge's length is ``1 / weight``.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`.

    Returns
    -------
    Tensor
        ``(...)``, in steps for an unweighted graph; NaN without edges.

    Notes
    -----
    A graph that falls apart can have shorter paths than a whole one, since the pairs without a path
    are left out. :func:`global_efficiency` counts them.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.path_length(torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]]))
    tensor(1.3333)
    """
    distance = _distances(weights)
    apart = distance.isinf()
    return distance.masked_fill(apart, 0).sum((-2, -1)) / (~apart).sum((-2, -1))


def _betweenness(edges: Tensor) -> Tensor:
    """Of one graph. A node lies on the shortest paths to it times those from it."""
    is_diagonal = identity(edges, torch.bool)
    distance = _distances(edges).masked_fill(is_diagonal, 0)

    def on_the_way(further: Tensor) -> Tensor:
        """(source, via, target)."""
        detour = distance[:, :, None] + further
        return detour.isfinite() & (detour <= distance[:, None] * (1 + _EQUAL_PATHS))

    last_steps, counts = on_the_way(edges.reciprocal()).to(edges.dtype), identity(edges)
    paths = counts
    for _ in range(len(edges)):  # paths of one edge more each time
        if not (paths := (paths[:, None] @ last_steps)[:, 0]).any():
            break
        counts = counts + paths
    counts = counts.masked_fill(is_diagonal, 0)
    shares = counts[:, :, None] * counts * ratio(torch.ones_like(counts), counts)[:, None]
    return (shares * on_the_way(distance)).sum((0, 2))


def betweenness(weights: Tensor) -> Tensor:
    """For each channel, the number of ordered pairs whose shortest path runs through it.

    An edge's length is ``1 / weight``, and equally short paths share a pair.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`.

    Returns
    -------
    Tensor
        ``(..., channels)``, without a gradient. For n channels, divide by ``(n - 1) (n - 2)`` for a
        fraction.

    Notes
    -----
    An undirected graph counts each pair twice. A slight change of weight can move a path, and with
    it a whole count.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.betweenness(torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]]))
    tensor([0., 2., 0.])
    """
    edges = to_wide_device(as_edges(weights).detach())
    centrality = each_graph(lambda one: _betweenness(one.double()), edges, edges.shape[-1:])
    broken = edges.isnan().any((-2, -1))[..., None]
    return back_on(weights.device, centrality.masked_fill(broken, torch.nan))
