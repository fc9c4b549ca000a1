"""Gradients that are written out, against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from eegtorch import functional as F, nn
from eegtorch.kernels import without_compiler


def hermitian(x):
    return x @ x.mH


OF_SIGNALS = {
    "shrink": lambda x: F.shrink(hermitian(x), 0.3),
    "whitener": lambda x: F.robust_whitener(hermitian(x), 0.1),
    "logarithm": lambda x: F.upper_triangle(F.matrix_log(hermitian(x))),
    "cube": lambda x: F.matrix_power(hermitian(x), 3),
    "moments": lambda x: nn.mean_and_scale(x.real),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", OF_SIGNALS)
def test_first_and_second_derivatives(name, dtype):
    x = torch.randn(4, 2, 3, 5, dtype=dtype, requires_grad=True)
    assert gradcheck(OF_SIGNALS[name], x, fast_mode=True, atol=1e-7, rtol=1e-5)
    assert gradgradcheck(OF_SIGNALS[name], x, fast_mode=True)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("measure", [F.cpcc, F.abs_cpcc, F.im_cpcc, F.lagged_coherence])
def test_cpcc_in_both_back_ends(measure, plain):
    z = torch.randn(2, 3, 6, dtype=torch.complex128, requires_grad=True)
    with without_compiler(plain):
        assert gradcheck(measure, z)


@pytest.mark.parametrize("unit", [1e-13, 1e-5, 1e6])
def test_the_gradient_of_recentring_does_not_depend_on_the_unit(unit):
    z, weights = torch.randn(9, 4, 30, dtype=torch.complex64), torch.randn(9, 16)
    layers = nn.CrossSpectra(), nn.Recentre(4), nn.MatrixLog(), nn.UpperTriangle()

    def gradient(scale):
        x = z.clone().requires_grad_()
        return torch.autograd.grad(torch.nn.Sequential(*layers)(scale * x), x, weights)[0]

    torch.testing.assert_close(gradient(unit), gradient(1), rtol=0, atol=1e-4)


def test_results_can_be_changed_in_place():
    z = torch.randn(3, 8, dtype=torch.complex64, requires_grad=True)
    for result in F.cpcc(z), F.abs_cpcc(z), F.im_cpcc(z), F.shrink(hermitian(z), 0.1):
        assert result.is_contiguous()
        (plain,) = torch.autograd.grad(result.real.sum(), z, retain_graph=True)
        (doubled,) = torch.autograd.grad(result.mul_(2).real.sum(), z)
        torch.testing.assert_close(doubled, 2 * plain)
