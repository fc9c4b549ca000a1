import networkx as nx
import numpy as np
import pytest
import torch

from eegtorch import InputError
from eegtorch.functional._graphs import (
    clustering,
    global_efficiency,
    path_length,
    shared_threshold,
    strength,
)
from eegtorch.functional._surrogates import surrogate


def weights(directed=False):
    w = torch.rand(9, 9, dtype=torch.float64)
    w = w if directed else (w + w.T) / 2
    w = w * (w > 0.45)
    w[0] = w[:, 0] = 0
    return w.fill_diagonal_(1)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("directed", [False, True])
def test_graph_measures_equal_networkx(directed, binary):
    w = weights(directed) > 0 if binary else weights(directed)
    plain = w.double().numpy() * (1 - np.eye(9))
    graph = nx.from_numpy_array(plain, create_using=nx.DiGraph if directed else nx.Graph)
    paths = nx.all_pairs_dijkstra_path_length(graph, weight=lambda u, v, edge: 1 / edge["weight"])
    lengths = np.array([d for i, row in paths for j, d in row.items() if i != j])
    degrees = graph.out_degree if directed else graph.degree
    batch = torch.stack([w, w])
    for function, expected in (
        (global_efficiency, (1 / lengths).sum() / 72),
        (path_length, lengths.mean()),
        (clustering, list(nx.clustering(graph, weight="weight").values())),
        (strength, [value for _, value in degrees(weight="weight")]),
    ):
        np.testing.assert_allclose(function(batch)[1], expected, rtol=1e-5)


@pytest.mark.parametrize("function", [global_efficiency, path_length, clustering, strength])
def test_gradients_are_right_and_survive_missing_edges(function):
    sparse = weights().requires_grad_()
    assert torch.autograd.grad(function(sparse).sum(), sparse)[0].isfinite().all()
    full = (torch.rand(5, 5, dtype=torch.float64) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(function, full)
    with pytest.raises(InputError, match="negative"):
        function(-full)


def test_the_shared_threshold_ignores_the_diagonal():
    first, second = torch.tensor([[1, 0.8], [0.8, 1]]), torch.tensor([[1, 0.4], [0.4, 1]])
    assert shared_threshold(first, second).item() == pytest.approx(0.3)


@pytest.mark.parametrize("times", [2000, 2001])
def test_a_surrogate_keeps_spectra_and_loses_coupling(times):
    x = torch.randn(times, dtype=torch.float64).repeat(3, 1)
    x[2] = 0.3
    other = surrogate(x)
    np.testing.assert_allclose(abs(np.fft.rfft(other)), abs(np.fft.rfft(x)), atol=1e-9)
    assert abs(np.corrcoef(other[:2])[0, 1]) < 0.1
    assert (other[2] == 0.3).all()
