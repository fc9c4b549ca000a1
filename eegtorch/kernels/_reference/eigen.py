"""``torch.linalg.eigh``, kept away from what cuSOLVER gets wrong."""

import torch
from torch import Tensor

# cuSOLVER refuses more than about 32,000 matrices, and its workspace grows with their number.
_MOST_MATRICES = 2**12


def has_faulty_cusolver() -> bool:
    """Before 11.7.3 it returns wrong complex64 vectors. Some builds for CUDA 12.8 have 11.7.2."""
    cuda = torch.version.cuda
    return cuda is not None and tuple(map(int, cuda.split(".")[:2])) < (12, 9)


def safe_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    wide = matrices.to(torch.complex128) if matrices.is_complex() else matrices
    values, vectors = torch.linalg.eigh(wide)
    return values.to(matrices.real.dtype), vectors.to(matrices.dtype)


def eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues and their vectors, of Hermitian ``(count, n, n)``."""
    solve = safe_eigen if matrices.is_cuda and has_faulty_cusolver() else torch.linalg.eigh
    if len(matrices) <= _MOST_MATRICES:
        return solve(matrices)
    values, vectors = zip(*[solve(part) for part in matrices.split(_MOST_MATRICES)], strict=True)
    return torch.cat(values), torch.cat(vectors)
