"""Checks of the Triton kernels. Run as a script, because the interpreter is chosen at import."""

import random
import sys
from functools import partial
from itertools import product
from unittest import mock

import torch

from eegtorch import functional as F
from eegtorch.kernels import _ops
from eegtorch.kernels._backends import plain, run_fused
from eegtorch.kernels._cuda import (
    channel as cuda_channel,
    correlation as cuda_correlation,
    eigen as cuda_eigen,
    ops as cuda,
    pair as cuda_pair,
)
from eegtorch.kernels._cuda.launching import N_TILES, with_tile
from eegtorch.kernels._terms import LAG, PRODUCT, SIGN, SOFT_SIGN, SQUARE
from eegtorch.kernels._trials import TOLERANCE, Trial, moved

TERMS = [LAG, SIGN, SOFT_SIGN, SQUARE]
# No size fills a tile; the last is split over time.
CASES = [((1, 1, 2), torch.float32), ((2, 19, 37), torch.float64), ((1, 3, 601), torch.float32)]


def same(name, device, *arguments):
    moved = [value.to(device) if torch.is_tensor(value) else value for value in arguments]
    expected = plain(name)(*arguments)
    torch.testing.assert_close(run_fused("cuda", name, *moved).cpu(), expected, equal_nan=True)
    return expected


def last_pass_of_cpcc(device, z, gain):
    means, floor = plain("pair_means")(z, gain, PRODUCT, 0.0), torch.full_like(gain, 1e-4)
    for sizes in (False, True):
        grad = torch.randn_like(same("correlations", device, means, floor, sizes))
        if gain.isfinite().all():
            same("correlation_gradient", device, means, floor, grad, sizes)


def match_the_reference(device):
    for shape, dtype in CASES:
        z = torch.randn(*shape, 2, dtype=dtype)
        gain = same("channel_gain", device, z)
        same("phasors", device, z, gain)
        same("phasor_gradient", device, z, gain, torch.randn_like(z))
        for term in [*TERMS, PRODUCT]:
            means = same("pair_means", device, z, gain, term, 0.1)
            weights = torch.randn_like(means) * (1 - torch.eye(shape[1]))
            same("pair_gradient", device, z, gain, weights, term, 0.1)
    z = torch.randn(1, 5, 33, 2) * 1e-25
    z[0, 0], z[0, 1], z[0, 2, 7] = 0, 3.7, torch.nan
    gain = same("channel_gain", device, z)
    same("pair_means", device, z, gain, LAG, 0.0)
    z[0, 4] = -3 * z[0, 3]
    last_pass_of_cpcc(device, z, gain)
    last_pass_of_cpcc(device, torch.randn(1, 35, 9, 2), torch.rand(1, 35) + 0.5)
    assert cuda.pair_means(z[:0].to(device), z[:0, :, 0, 0].to(device), LAG, 0.0).numel() == 0


def match_lapack(device):
    for size, rank, dtype in [
        (1, 1, torch.float32),
        (6, 2, torch.complex128),
        (19, 30, torch.complex64),
    ]:
        x = 1e-10 * torch.randn(1, size, rank, dtype=dtype)  # squared, as in tesla
        matrices = torch.cat([x @ x.mH, torch.eye(size, dtype=dtype)[None], 0 * x @ x.mH])
        values, vectors = (found.cpu() for found in cuda_eigen.eigen(matrices.to(device)))
        scale = matrices.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        expected = torch.linalg.eigvalsh(matrices / scale)
        torch.testing.assert_close(values / scale[:, 0], expected)
        rebuilt = (vectors * (values[:, None] / scale)) @ vectors.mH
        torch.testing.assert_close(rebuilt, matrices / scale)
        torch.testing.assert_close(vectors.mH @ vectors, matrices[1].expand(3, -1, -1))


def tiles_agree_to_the_bit(device):
    """So a run repeats, whichever tile its tuning picks."""
    for kernel, name in (
        (cuda_pair.pair_sums, "pair_means"),
        (cuda_pair.pair_pulls, "pair_gradient"),
    ):
        z, *rest = moved(Trial(name, shape=(1, 9, 70)).arguments(), device)
        results = []
        for tile in range(N_TILES):
            with with_tile(tile):
                results.append(getattr(cuda, name)(z.sin(), *rest))
        assert len(kernel.configs) == N_TILES
        assert all(torch.equal(results[0], other) for other in results)


def pass_their_first_use():
    for name in (*_ops.OPS, "eigen", "rici_growth"):
        trial = Trial(name, shape=(1, 5, 40))
        assert trial.error(partial(run_fused, "cuda", name), torch.device("cpu")) < TOLERANCE


def match_plain_autograd():
    """The whole path, from a measure through the ops to the kernels and back."""
    for name, op in _ops.OPS.items():
        torch.library.register_kernel(op, "cpu", partial(run_fused, "cuda", name))
    z = torch.randn(3, 45, dtype=torch.complex128, requires_grad=True)
    rows, columns = torch.triu_indices(3, 3, 1)
    product = z[rows] * z[columns].conj()
    coherency = product.sum(-1) / (z[rows].norm(dim=-1) * z[columns].norm(dim=-1))
    sine = product.imag / product.abs()
    for measure, expected in {
        F.wpli: product.imag.sum(-1).abs() / product.imag.abs().sum(-1),
        F.abs_cpcc: coherency.abs(),
        F.im_cpcc: coherency.imag.abs(),
        F.plv: product.sgn().mean(-1).abs(),
        F.soft_pli: (1.1 * sine / (0.1 + sine.abs())).mean(-1).abs(),
    }.items():
        result = measure(z)[rows, columns]
        torch.testing.assert_close(result, expected)
        gradients = [torch.autograd.grad(v.sum(), z, retain_graph=True) for v in (result, expected)]
        torch.testing.assert_close(*gradients)


def compile_for(capability):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    def cubin(kernel, dtype, num_warps=4, **constants):
        kinds = dict.fromkeys(["channels", "times", "span", "size", "size_class", "sizes"], "i32")
        kinds |= dict.fromkeys(constants, "constexpr")
        signature = {name: kinds.get(name, f"*{dtype}") for name in kernel.arg_names}
        pointers = [k for k, name in enumerate(kernel.arg_names) if name not in kinds]
        aligned = {(k,): [["tt.divisibility", 16]] for k in pointers}  # as at a launch
        source = ASTSource(kernel, signature, constants, aligned)
        target = GPUTarget("cuda", capability, 32)
        compiled = triton.compile(
            source, target=target, options={"num_warps": num_warps, "enable_fp_fusion": True}
        )
        assert compiled.asm["cubin"][:4] == b"\x7fELF"
        assert f".target sm_{capability}" in compiled.asm["ptx"]
        return compiled.asm["ttgir"]

    for dtype, terms, kind in [("fp32", TERMS, torch.float32), ("fp64", [LAG], torch.float64)]:
        for term, tuned in product(terms, (cuda_pair.pair_sums, cuda_pair.pair_pulls)):
            for tile in tuned.configs if (term, dtype) == (LAG, "fp32") else tuned.configs[1:2]:
                code = cubin(tuned.fn, dtype, tile.num_warps, TERM=term, **tile.kwargs)
                loop = code[code.index("scf.for") :].partition("scf.yield")[0]
                assert "tt.load" in loop and "convert_layout" not in loop
        for size in (1, 19, 64):
            cubin(cuda_eigen.jacobi, dtype, **cuda_eigen.constants(size, kind))
        for kernel in (cuda_correlation.forward, cuda_correlation.backward):
            cubin(kernel, dtype, 1, STEP=cuda_correlation.COLUMNS)
        shared = {"TINY": torch.finfo(kind).tiny, "STEP": cuda.CHANNEL_STEP}
        cubin(cuda_channel.gains, dtype, FLAT_SHARE=1e-12, **shared)
        for backward in (False, True):
            cubin(cuda_channel.phasors, dtype, BACKWARD=backward, **shared)


def one_binary_serves_all_sizes(capability):
    """Through Triton's own launcher, which by default specialises on sizes and addresses."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime import JITFunction, driver

    target, run, binaries = GPUTarget("cuda", capability, 32), JITFunction.run, set()
    stand_in = {"get_current_device": lambda: 0, "get_current_target": lambda: target}
    driver.set_active(mock.Mock(get_current_stream=lambda _: 0, **stand_in))

    def compile_only(kernel, *args, warmup, **constants):
        binaries.add(run(kernel, *args, warmup=True, **constants).asm["cubin"])

    for name in _ops.OPS:
        binaries.clear()
        for shape in [(2, 19, 301), (3, 64, 640), (1, 1, 1), (2, 16, 32)]:
            z, *rest = Trial(name, shape=shape).arguments()
            shifted = torch.zeros(z.numel() + 2)[2:].view(z.shape)
            with mock.patch.object(JITFunction, "run", compile_only), with_tile(1):
                for signal in (z, shifted):
                    run_fused("cuda", name, signal, *rest)
        assert len(binaries) == 1, name


if __name__ == "__main__":
    torch.manual_seed(0)
    random.seed(0)
    if sys.argv[1] == "interpret":
        for tuned in (cuda_pair.pair_sums, cuda_pair.pair_pulls):
            tuned.do_bench = lambda call, quantiles: [random.random()] * 3  # needs a GPU's clock
        match_the_reference("cpu")
        match_lapack("cpu")
        tiles_agree_to_the_bit("cpu")
        pass_their_first_use()
        match_plain_autograd()
    elif sys.argv[1] == "gpu":
        match_the_reference("cuda")
        match_lapack("cuda")
        tiles_agree_to_the_bit("cuda")
    else:
        for capability in sys.argv[2:]:
            compile_for(int(capability))
        one_binary_serves_all_sizes(int(capability))
