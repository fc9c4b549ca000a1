"""TF32, emulated: whenever a switch allows it, a product's operands keep 10 bits."""

import subprocess
import sys
import threading

import pytest
import torch
from measure_cases import BANDS, LAYERS, SFREQ, SHAPE, every_layer, network_of, value_and_gradient
from torch.utils._python_dispatch import TorchDispatchMode

from eegtorch import functional as F, nn
from eegtorch.kernels._reference import ops as reference
from eegtorch.kernels._terms import PRODUCT
from eegtorch.models import ARCHITECTURES


def rounded(x):
    if not torch.is_tensor(x) or x.dtype not in (torch.float32, torch.complex64):
        return x
    if x.is_complex():
        return torch.complex(rounded(x.real), rounded(x.resolve_conj().imag))
    return ((x.resolve_neg().contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(x.dtype)


class Tf32(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, backends = func.overloadpacket.__name__, torch.backends
        if (name in ("mm", "bmm", "addmm", "baddbmm") and backends.cuda.matmul.allow_tf32) or (
            name == "convolution" and backends.cudnn.allow_tf32
        ):
            args = [rounded(x) for x in args]
        return func(*args, **kwargs or {})


@pytest.fixture(autouse=True)
def _allowed():
    torch.set_float32_matmul_precision("high")
    yield
    assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32) == ("high", True)
    torch.set_float32_matmul_precision("highest")


def test_the_emulation_bites():
    x = torch.randn(8, 8)
    with Tf32():
        coarse = x @ x
    assert 1e-4 < (coarse - x @ x).abs().max() < 1e-2


@every_layer
def test_no_layer_feels_it(name):
    layer, x = LAYERS[name](), torch.randn(SHAPE)
    with Tf32():
        found = layer(x)
    assert torch.equal(found, layer(x))


@pytest.mark.parametrize("architecture", sorted(ARCHITECTURES.built_in))
def test_no_model_s_features_feel_it(architecture):
    network, x = network_of(architecture).eval(), torch.randn(12, *SHAPE[1:])
    with Tf32():
        found = network.calibrate(network.summarize(x))[1]
    torch.testing.assert_close(found, network.calibrate(network.summarize(x))[1], rtol=0, atol=0)


def test_nor_do_the_hermitian_products_of_a_gpu():
    z, gain, weights = torch.randn(1, 3, 50, 2), torch.ones(1, 3), torch.randn(1, 2, 3, 3)

    def both():
        return reference.pair_means(z, gain, PRODUCT, 0), reference.pair_gradient(
            z, gain, weights, PRODUCT, 0
        )

    with Tf32():
        found = both()
    torch.testing.assert_close(found, both(), rtol=0, atol=0)


def test_a_spatial_filter_learns_beside_offsets_of_20_mv():
    layer = nn.Connectivity("wpli", SFREQ, BANDS, n_channels=4, n_filters=3)
    x = 2e-5 * torch.randn(SHAPE) + 0.02 * torch.randn(4, 1)

    def learned():
        return torch.autograd.grad(layer(x).sum(), layer.spatial.weight)[0]

    with Tf32():
        found, value = learned(), value_and_gradient(layer, x)[0]
    assert torch.equal(value, layer(x))
    assert (found - learned()).abs().max() < 0.01 * found.abs().max()


def test_a_compiled_product_is_taken_in_float64():
    layer, x, graphs = nn.SpatialFilter(4, 3), torch.randn(SHAPE), []
    compiled = torch.compile(
        layer, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    torch.testing.assert_close(compiled(x), layer(x))
    products = [node for node in graphs[0].graph.nodes if "matmul" in str(node.target)]
    assert {node.meta["example_value"].dtype for node in products} == {torch.float64}


def test_the_last_thread_out_switches_it_on_again():
    x, entered, leave = torch.ones(1), threading.Event(), threading.Event()

    def other():
        with F.full_precision(x):
            entered.set()
            leave.wait(60)

    with F.full_precision(x):
        (thread := threading.Thread(target=other)).start()
        entered.wait(60)
    still_off = not torch.backends.cuda.matmul.allow_tf32
    leave.set()
    thread.join()
    assert still_off


NEWER_SWITCHES = """
import torch
from eegtorch.functional import full_precision

parts = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.mkldnn.matmul
parts[0].fp32_precision, parts[2].fp32_precision = "tf32", "bf16"
with full_precision(torch.ones(1)):
    assert {part.fp32_precision for part in parts} == {"ieee"}
assert [part.fp32_precision for part in parts] == ["tf32", "tf32", "bf16"]
"""


def test_the_newer_switches():
    subprocess.run([sys.executable, "-c", NEWER_SWITCHES], check=True)
