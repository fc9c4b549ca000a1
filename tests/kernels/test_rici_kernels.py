"""The fused width searches against the plain one. Triton's runs in its interpreter."""

import os
import subprocess
import sys

import pytest
import torch
from measure_cases import needs_fake_cuda, needs_gpu
from torch._subclasses import FakeTensorMode

from eegtorch._resources import torch_threads
from eegtorch.functional import hilbert
from eegtorch.functional._dynamic.moving import sliding
from eegtorch.functional._dynamic.rici import rici
from eegtorch.kernels._ops import rici_growth
from eegtorch.kernels._reference import rici as reference_rici


def arguments(times, window, before, after, absolute, hop=1):
    """Noisy and noise-free channels, and one each that is flat, partly silent and NaN."""
    noise = torch.randn(2, 6, times, dtype=torch.float64, generator=torch.manual_seed(times))
    wave = torch.exp(0.4j * torch.arange(times, dtype=torch.float64))
    z = wave + 0.3 * hilbert(noise)
    z[:, 1] *= 1j
    z[0, 0], z[0, 1, : times // 2] = wave, 1j * wave[: times // 2]
    z[:, 3], z[:, 4, times // 3 : times // 2], z[:, 5] = 0, 0, torch.nan
    pairs = torch.tensor([[0, 1], [2, 1], [0, 3], [4, 1], [5, 0]])
    starts = torch.arange(0, times - window + 1, hop)
    return torch.view_as_real(z), pairs, starts, window, before, after, absolute, 1.96, 0.8


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "case",
    [
        (300, 16, 300, 300, False),
        (301, 7, 15, 16, True),
        (200, 20, 64, 0, False, 7),
        (9, 9, 5, 5, True),
    ],
)
def test_numba_equals_the_reference(case, threads):
    given = arguments(*case)
    with torch_threads(threads):
        growth = rici_growth(*given)
    torch.testing.assert_close(growth, reference_rici.rici_growth(*given))


def test_opcheck():
    results = torch.library.opcheck(rici_growth, arguments(40, 8, 10, 10, False))
    assert set(results.values()) == {"SUCCESS"}


@needs_fake_cuda
@pytest.mark.parametrize("function", [rici, sliding])
def test_fake_cuda_tensors_stay_on_their_device(function):
    with FakeTensorMode():
        z = torch.empty(2, 4, 100, dtype=torch.complex64, device="cuda")
        value = rici(z, min_window=8, hop=3)[0] if function is rici else sliding(z, window=8, hop=3)
    assert (value.shape, value.dtype, value.device.type) == ((2, 6, 34), torch.float32, "cuda")


def check_in_the_interpreter():
    from eegtorch.kernels._cuda import rici as cuda_rici

    for case in [(75, 6, 6, 9, False), (40, 5, 40, 1, True, 3), (8, 8, 2, 2, False)]:
        given = arguments(*case)
        expected = reference_rici.rici_growth(*given)
        torch.testing.assert_close(cuda_rici.rici_growth(*given), expected)


@pytest.mark.slow
def test_triton_equals_the_reference():
    pytest.importorskip("triton")
    # Triton reads the variable when it is imported.
    environment = {**os.environ, "TRITON_INTERPRET": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("capability", [80, 90])
def test_triton_compiles(capability, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from eegtorch.kernels._cuda.rici import BLOCK, WARPS, growth_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    types = ["*fp64", "*i64", "*fp64", "*i64", *["i32"] * 5, "constexpr"]
    signature = dict(zip(growth_kernel.arg_names, types, strict=True))
    source = triton.compiler.ASTSource(growth_kernel, signature, {"BLOCK": BLOCK})
    target = GPUTarget("cuda", capability, 32)
    compiled = triton.compile(
        source, target=target, options={"num_warps": WARPS, "enable_fp_fusion": True}
    )
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert "sqrt.rn.f64" in compiled.asm["ptx"]


@needs_gpu
def test_gpu_equals_the_reference():
    given = arguments(300, 16, 300, 300, False)
    growth = rici_growth(*(tensor.cuda() for tensor in given[:3]), *given[3:])
    torch.testing.assert_close(growth.cpu(), reference_rici.rici_growth(*given))


if __name__ == "__main__":
    check_in_the_interpreter()
