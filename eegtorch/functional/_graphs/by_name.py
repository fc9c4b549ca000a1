"""The graph measures that the analyses offer, each as one number a graph."""

from collections.abc import Callable

from torch import Tensor

from eegtorch.functional._graphs import measures
from eegtorch.functional._graphs.modules import modularity
from eegtorch.functional._graphs.nulls import small_worldness


def _largest_betweenness(weights: Tensor) -> Tensor:
    """As a share of the pairs. The mean would only repeat the length of the paths."""
    n = weights.shape[-1]
    return measures.betweenness(weights).amax(-1) / max((n - 1) * (n - 2), 1)


GRAPH_MEASURES: dict[str, Callable[[Tensor], Tensor]] = {
    "global_efficiency": measures.global_efficiency,
    "strength": lambda weights: measures.strength(weights).mean(-1),
    "clustering": lambda weights: measures.clustering(weights).mean(-1),
    "path_length": measures.path_length,
    "betweenness": _largest_betweenness,
    "modularity": modularity,
    "small_worldness": small_worldness,
}
# The others are slower, and have to be asked for.
USUAL_GRAPH_MEASURES = ("global_efficiency", "strength", "clustering", "path_length")
