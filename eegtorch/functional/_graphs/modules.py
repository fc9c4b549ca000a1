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
    """Each channel's group, numbered from 0: ``(..., channels)``.

    It is the best of five runs of the Louvain method (Blondel et al. 2008), on the CPU.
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
    """The share of the weight within groups, less what chance gives such strengths: ``(...)``.

    That is Newman's Q, for directed graphs that of Leicht and Newman (2008). ``groups`` numbers
    each channel's, and by default is what :func:`communities` finds. Such a search gives a random
    graph a Q above 0 too. Gradients flow through the weights, for those groups.

    >>> modularity(torch.block_diag(torch.ones(2, 2), torch.ones(2, 2)))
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
