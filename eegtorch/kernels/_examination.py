"""Every kernel and its gradient on one device: how far from the reference, and how fast."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from eegtorch._wide import has_float64
from eegtorch._wording import one_line
from eegtorch.kernels import _terms
from eegtorch.kernels._backends import has_triton, plain, run_fused
from eegtorch.kernels._fallback import error_of_tiles
from eegtorch.kernels._ops import lane_fft
from eegtorch.kernels._trials import TOLERANCE, Trial, moved, relative_error, widened

_TERMS = {
    "wPLI": _terms.LAG,
    "PLI": _terms.SIGN,
    "soft PLI": _terms.SOFT_SIGN,
    "debiased wPLI": _terms.SQUARE,
    "CPCC": _terms.PRODUCT,
}
_SECONDS_TIMED, _FEWEST_CALLS = 0.1, 3
_SEGMENT = 320


class Verdict(NamedTuple):
    """``error`` is relative to the largest value. ``failure`` says why a kernel did not run."""

    kernel: str
    error: float = math.inf
    milliseconds: float = math.nan
    plain_milliseconds: float = math.nan
    failure: str = ""

    @property
    def ok(self) -> bool:
        return self.error <= TOLERANCE


def _milliseconds(call: Callable[[], Any], device: torch.device) -> float:
    """The median after a first call, which may compile or tune."""
    times: list[float] = []
    while len(times) <= _FEWEST_CALLS or sum(times[1:]) < _SECONDS_TIMED:
        began = time.perf_counter()
        call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times[1:])


def _of_op(trial: Trial, shape: tuple[int, int, int], device: torch.device) -> list[float]:
    is_fused = device.type == "cpu" or (device.type == "cuda" and has_triton())
    kernel = partial(run_fused, device.type, trial.op) if is_fused else plain(trial.op)
    large = trial._replace(shape=shape)
    is_triton = is_fused and device.type == "cuda"
    of_small = error_of_tiles(trial, device) if is_triton else trial.error(kernel, device)
    error = max(of_small, large.error(kernel, device))
    arguments = moved(large.arguments(), device)
    calls = partial(kernel, *arguments), partial(plain(trial.op), *arguments)
    return [error, *(_milliseconds(call, device) for call in calls)]


def _plain_segments(x: Tensor, weights: Tensor) -> Tensor:
    return torch.fft.rfft(x.unfold(-1, _SEGMENT, _SEGMENT // 2) * weights)


def _of_fft(kind: str, shape: tuple[int, int, int], device: torch.device) -> list[float]:
    """The forward transform is the gradient of the inverse one."""
    (z,), n, lanes = Trial("channel_gain", shape=shape).arguments(), shape[2], lane_fft()
    kernel: Callable[..., Tensor] = partial(
        lanes.padded_transform, n=n, keep=n, inverse=kind == "inverse"
    )
    arguments = [torch.view_as_complex(z)]
    expected: Callable[..., Tensor] = partial(torch.fft.fft, norm="forward")
    if kind == "inverse":
        expected = torch.fft.ifft
    if kind == "segments":
        kernel = partial(lanes.segment_bins, trend="none", stop=_SEGMENT // 2 + 1)
        arguments, expected = [z[..., 0].contiguous(), torch.hann_window(_SEGMENT)], _plain_segments
    error = relative_error(kernel(*arguments), expected(*map(widened, arguments)))
    return [
        error,
        *(_milliseconds(partial(call, *arguments), device) for call in (kernel, expected)),
    ]


def timed_shape(device: torch.device) -> tuple[int, int, int]:
    return (4 if device.type == "cpu" else 32, 64, 640)


def examine(device: torch.device) -> Iterator[Verdict]:
    """The kernels are called directly, so no fallback hides a fault."""
    trials = {
        "channel gain": Trial("channel_gain"),
        "phasors": Trial("phasors"),
        "phasors, gradient": Trial("phasor_gradient"),
    }
    for name, term in _TERMS.items():
        trials[f"{name} sums"] = Trial("pair_means", term)
        trials[f"{name} sums, gradient"] = Trial("pair_gradient", term)
    for name, term in ("CPCC", _terms.PRODUCT), ("absCPCC and imCPCC", _terms.LAG):
        trials[name] = Trial("correlations", term)
        trials[f"{name}, gradient"] = Trial("correlation_gradient", term)
    shape = timed_shape(device)
    checks = {name: partial(_of_op, trial, shape) for name, trial in trials.items()}
    if has_float64(device):  # Otherwise the CPU does these.
        checks["RICI widths"] = partial(_of_op, Trial("rici_growth"), (shape[0], 19, shape[2]))
        for name, dtype in (("Hermitian", torch.complex64), ("symmetric", torch.float32)):
            trial = Trial("eigen", dtype=dtype)
            checks[f"{name} eigenvectors"] = partial(_of_op, trial, (512, 19, 40))
    if device.type == "cpu":
        checks |= {
            f"FFT, {kind}": partial(_of_fft, kind, shape)
            for kind in ("inverse", "gradient", "segments")
        }
    for name, check in checks.items():
        try:
            error, fused, unfused = check(device)
        except Exception as failure:  # Whatever it is, it is what the user came to learn.
            yield Verdict(name, failure=one_line(f"{type(failure).__name__}: {failure}"))
        else:
            yield Verdict(name, error, fused, unfused)
