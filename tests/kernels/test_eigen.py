"""The lane eigensolver against NumPy in float64."""

import numpy as np
import pytest
import torch

from eegtorch import functional as F
from eegtorch.kernels import eigen


def assert_solved(matrices):
    values, vectors = (part.numpy() for part in eigen(matrices))
    exact = matrices.cdouble().numpy()
    scale = abs(exact).max((-2, -1), keepdims=True).clip(1e-300)
    limit = 1e-6 * matrices.shape[-1]
    assert (abs(values - np.linalg.eigvalsh(exact)) / scale[..., 0]).max() < limit
    assert (abs(exact @ vectors - vectors * values[:, None].astype(float)) / scale).max() < limit
    assert abs(vectors.conj().mT @ vectors - np.eye(matrices.shape[-1])).max() < limit


@pytest.mark.parametrize("dtype", [torch.complex64, torch.float32])
@pytest.mark.parametrize(("count", "n"), [(8, 3), (37, 19), (17, 64), (9, 128)])
def test_indefinite_matrices(count, n, dtype):
    x = torch.randn(count, n, n, dtype=dtype)
    assert_solved(x + x.mH)


def test_awkward_matrices_side_by_side():
    x = torch.randn(19, 40, dtype=torch.complex64)
    full, graded = x @ x.mH, x * torch.logspace(0, -6, 19)[:, None]
    ones = torch.ones(18, dtype=torch.complex64)
    cases = [
        *(full * scale for scale in (0, 1e-30, 1e-12, 1e30)),
        torch.eye(19),
        torch.arange(19.0).flip(0).diag(),
        torch.ones(19, 19),
        x[:, :3] @ x[:, :3].mH,
        graded @ graded.mH,
        torch.block_diag(full[:9, :9], torch.zeros(1, 1), full[:9, :9]),
        ones.diag(1) + ones.diag(-1) + (torch.arange(19) - 9).abs().diag(),  # Wilkinson's
    ]
    assert_solved(torch.stack([case.to(torch.complex64) for case in cases]))


def test_a_matrix_does_not_feel_its_neighbours():
    x = torch.randn(24, 19, 19, dtype=torch.complex64)
    matrices = x @ x.mH
    others = matrices.clone()
    others[1::2] = torch.eye(19)
    others[3] = torch.nan
    (values, vectors), (own_values, own_vectors) = eigen(matrices), eigen(others)
    assert torch.equal(values[::2], own_values[::2]) and torch.equal(vectors[::2], own_vectors[::2])
    assert own_values[3].isnan().all()


def test_logarithms_of_eeg_are_as_exact_as_with_lapack(eeg):
    spectra = F.shrink(F.cross_spectra(torch.tensor(eeg).float(), 160, "default"), 0.01)
    values, vectors = np.linalg.eigh(spectra.cdouble().numpy())
    exact = (vectors * np.log(values)[..., None, :]) @ vectors.conj().mT
    values, vectors = torch.linalg.eigh(spectra)
    lapack = (vectors * values.log()[..., None, :]) @ vectors.mH
    errors = [np.linalg.norm(found.numpy() - exact) for found in (F.matrix_log(spectra), lapack)]
    assert errors[0] < 2 * errors[1]
