"""Groups of channels that are joined more among themselves than their strengths would explain."""

import torch
from torch import Tensor

from eegtorch._checks import check_count
from eegtorch._errors import InputError
from eegtorch.functional._checks import ratio
from eegtorch.functional._graphs.measures import as_edges, each_graph, is_undirected

_TRIES = 5


def _quality(edges: Tensor, groups: Tensor) -> Tensor:
    shares = ratio(edges, edges.sum((-2, -1), keepdim=True))
    excess = shares - shares.sum(-1, keepdim=True) * shares.sum(-2, keepdim=True)
    return (excess * (groups[..., :, None] == groups[..., None, :])).sum((-2, -1))


def communities(weights: Tensor, *, seed: int = 0) -> Tensor:
    """Groups of channels that are joined more among themselves than their strengths explain.

    It is the best by :func:`modularity` of five runs of the Louvain method, on the CPU.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`. NaN counts as no edge.
    seed : int
        Seeds the random search; 0 or more.

    Returns
    -------
    Tensor
        Integer ``(..., channels)``: each channel's group, numbered from 0 in the order of their
        first channels.

    Notes
    -----
    The search finds groups in a random graph too, and another ``seed`` can find others. A number
    does not stand for the same group in two graphs.

    References
    ----------
    Blondel et al. 2008

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.communities(torch.block_diag(torch.ones(2, 2), torch.ones(3, 3)) + 0.1)
    tensor([0, 0, 1, 1, 1])
    """
    import networkx

    check_count("seed", seed, 0)

    def best(edges: Tensor) -> Tensor:
        kind = networkx.Graph if is_undirected(edges) else networkx.DiGraph
        graph = networkx.from_numpy_array(edges.numpy(), create_using=kind)
        tried = torch.empty(_TRIES, len(edges), dtype=torch.int64, device="cpu")
        for k in range(_TRIES):
            groups = networkx.community.louvain_communities(graph, seed=_TRIES * seed + k)
            for number, members in enumerate(sorted(groups, key=min)):
                tried[k, list(members)] = number
        return tried[_quality(edges, tried).argmax()]

    edges = as_edges(weights).detach().cpu().double().nan_to_num(0)
    return each_graph(best, edges, edges.shape[-1:]).long().to(weights.device)


def modularity(weights: Tensor, groups: Tensor | None = None, *, seed: int = 0) -> Tensor:
    """The fraction of the weight within groups, less what chance gives such strengths.

    That is Newman's Q. With the weights w scaled to a sum of 1, it is the sum of
    ``w_ij - out_i in_j`` over all i and j of one group, where out and in are the sums of the edges
    that leave and reach a channel.

    Parameters
    ----------
    weights : Tensor
        As in :func:`strength`.
    groups : Tensor, optional
        Integer ``(..., channels)``: each channel's group. By default what :func:`communities`
        finds.
    seed : int
        For that search.

    Returns
    -------
    Tensor
        ``(...)``, below 1. Gradients flow through the weights, for those groups.

    Notes
    -----
    The search gives a random graph a Q above 0 too, so compare with that of :func:`null_graphs`.

    References
    ----------
    Newman; Leicht and Newman 2008, for directed graphs

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.modularity(torch.block_diag(torch.ones(2, 2), torch.ones(2, 2)))
    tensor(0.5000)
    """
    edges = as_edges(weights)
    groups = communities(edges, seed=seed) if groups is None else torch.as_tensor(groups)
    if groups.shape[-1:] != edges.shape[-1:]:
        raise InputError(
            f"groups needs a number for each of {edges.shape[-1]} channels, but has the shape "
            f"{tuple(groups.shape)}."
        )
    return _quality(edges, groups.to(edges.device))
