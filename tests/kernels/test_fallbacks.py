"""What happens where a kernel cannot be compiled, kept or trusted."""

import importlib
import os
import subprocess
import sys
from unittest import mock

import pytest
import torch
from measure_cases import needs_fake_cuda
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from eegtorch import functional as F
from eegtorch.kernels import _backends, _fallback, _ops
from eegtorch.kernels._backends import _MODULES, plain
from eegtorch.kernels._cuda import launching
from eegtorch.kernels._trials import Trial

every_op = pytest.mark.parametrize("name", [*_ops.OPS, "rici_growth", "eigen"])


def trials_of(name):
    return 3 if name.startswith("pair_") else 1


@pytest.fixture
def as_triton(monkeypatch):
    """Puts a function in a kernel's place, and returns a call that dispatches as for CUDA."""
    pytest.importorskip("triton")
    monkeypatch.setattr(_fallback, "_passed", set())
    monkeypatch.setattr(_fallback, "_given_up", {})

    def install(name, function):
        module = importlib.import_module(f"eegtorch.kernels._cuda.{_MODULES.get(name, 'ops')}")
        monkeypatch.setattr(module, name, kernel := mock.Mock(side_effect=function))
        op, keys = (
            getattr(torch.ops.eegtorch, name).default,
            torch.DispatchKeySet(torch.DispatchKey.CUDA),
        )
        arguments = Trial(name, shape=(1, 4, 50)).arguments()
        return kernel, lambda: op.redispatch(keys, *arguments), plain(name)(*arguments)

    return install


@every_op
def test_a_sound_kernel_is_checked_once_and_then_used(name, as_triton, caplog):
    kernel, call, expected = as_triton(name, plain(name))
    state = torch.get_rng_state()
    torch.testing.assert_close([call(), call()], [expected] * 2)
    assert (kernel.call_count, caplog.text) == (2 + trials_of(name), "")
    assert torch.equal(state, torch.get_rng_state())


@every_op
@pytest.mark.parametrize("fault", ["C compiler", "differs"])
def test_a_broken_kernel_gives_way_to_the_reference(name, fault, as_triton, caplog):
    def broken(*arguments):
        if fault == "C compiler":
            raise RuntimeError("Failed to find C compiler.")
        found = plain(name)(*arguments)
        return (found[0], found[1].flip(-1)) if name == "eigen" else found.flip(0)

    kernel, call, expected = as_triton(name, broken)
    torch.testing.assert_close([call(), call()], [expected] * 2)
    (warning,) = caplog.records
    assert kernel.call_count == (1 if fault == "C compiler" else trials_of(name))
    assert name in warning.message and fault in warning.message


def test_one_wrong_tile_is_found_and_costs_only_its_kernel(as_triton, caplog):
    def wrong_in_one_tile(*arguments):
        return plain("pair_means")(*arguments) + (launching._tile.get() == 1)

    _, call, expected = as_triton("pair_means", wrong_in_one_tile)
    torch.testing.assert_close(call(), expected)
    assert "pair_means does not work" in caplog.text
    kernel, call, _ = as_triton("phasors", plain("phasors"))
    call()
    assert kernel.call_count == 2


def test_a_missing_compiler_is_told_once(as_triton, caplog):
    for name in ("phasors", "pair_means"):
        as_triton(name, RuntimeError("Failed to find C compiler."))[1]()
    assert len(caplog.records) == 1 and len(_fallback._given_up) == 2


def test_a_first_use_under_a_dispatch_mode_passes(monkeypatch):
    """As the first call of a compiled function is. There PyTorch would ignore a lazy conjugate."""
    monkeypatch.setattr(_fallback, "_passed", set())
    monkeypatch.setattr(_fallback, "_given_up", {})
    monkeypatch.setattr(_fallback, "run_fused", lambda _, name, *args: plain(name)(*args))
    monkeypatch.setattr(_backends, "run_fused", lambda _, *args: _fallback.run_checked(*args))
    with SolverCalls():
        _ops.eigen(*Trial("eigen", dtype=torch.complex64).arguments())
    assert _fallback._passed and not _fallback._given_up


def test_a_full_gpu_is_no_fault_of_a_kernel(as_triton):
    with pytest.raises(torch.OutOfMemoryError):
        as_triton("phasors", torch.OutOfMemoryError)[1]()
    assert not _fallback._given_up


class SolverCalls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "eig" in func.name():
            self.calls.append((func.name(), args[0].dtype, args[0].shape[:-2].numel()))
        return func(*args, **kwargs or {})


@needs_fake_cuda
@pytest.mark.parametrize(("cuda", "dtype"), [("12.6", torch.complex128), ("13.0", torch.complex64)])
def test_cusolver_gets_only_what_it_solves_rightly(cuda, dtype, monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", cuda)
    with FakeTensorMode(), SolverCalls() as seen:
        result = F.matrix_log(torch.empty(8000, 5, 65, 65, dtype=torch.complex64, device="cuda"))
    _, kinds, counts = zip(*seen.calls, strict=True)
    assert (set(kinds), sum(counts), result.dtype) == ({dtype}, 40_000, torch.complex64)
    assert max(counts) < 30_000


def test_chunks_of_matrices_keep_their_order():
    x = torch.randn(3, 1500, 2, 4, dtype=torch.complex128)
    matrices = x @ x.mH
    torch.testing.assert_close(torch.linalg.matrix_exp(F.matrix_log(matrices)), matrices)


READ_ONLY = """
import torch
from unittest import mock
from numba.core import caching

with mock.patch.object(caching._CacheLocator, "ensure_cache_path", side_effect=PermissionError):
    from eegtorch import kernels
    assert kernels.channel_gain(torch.tensor([[[[2.0, 0], [0, 2.0]]]])).item() == 0.5
"""


def test_numba_compiles_without_a_folder_for_its_cache():
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", READ_ONLY], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("NUMBA_CACHE_DIR")) == (0, 1), done.stderr
