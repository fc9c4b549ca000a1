"""The eigensolver, the FFT, the lengths that MNE's epochs have, and decimation."""

from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from harness import Bench, heading, ms, row
from torch import Tensor

from eegtorch import functional as F, kernels, nn

_SLOWEST_LENGTH = 1.6


def _raw(bench: Bench, times: int) -> Tensor:
    return bench.raw(times=times + times % 2)[..., :times].contiguous()


def eigenvectors(bench: Bench) -> None:
    heading("Hermitian eigenvectors, µs a matrix", "channels", "eegtorch", "torch", "ratio")
    for channels, count in (19, 2560), (64, 256), (128, 64):
        matrices = F.cross_spectra(bench.raw(count, channels), 160, (1, 45))[:, 0]
        solvers = kernels.eigen, torch.linalg.eigh
        ours, theirs = (1e6 * bench.seconds(partial(solve, matrices)) / count for solve in solvers)
        row(str(channels), f"{ours:,.1f}", f"{theirs:,.1f}", f"{theirs / ours:.1f}x")


def _with_torch_fft(call: Callable[[], Tensor]) -> Tensor:
    with mock.patch.object(kernels.lane_fft(), "fits", lambda *_: False):
        return call()


def own_fft(bench: Bench) -> None:
    works = {
        "analytic signals": F.analytic,
        "raw to CPCC": partial(F.connectivity, measure="cpcc"),
        "band power": F.band_power,
    }
    heading("Five bands: times as fast with the own FFT as with torch.fft", "shape", *works)
    for shape in (8, 19, 640), (32, 19, 640), (32, 64, 640), (32, 64, 641), (8, 64, 8000):
        x, ratios = torch.randn(shape, device=bench.device), []
        for work in works.values():
            call = partial(work, x, 160, "default")
            ours, theirs = bench.in_turns(call, partial(_with_torch_fft, call))
            ratios.append(f"{theirs / ours:.1f}x")
        row(" x ".join(map(str, shape)), *ratios)


def lengths(bench: Bench) -> None:
    title = "Raw to wPLI, one band, for epochs that include both ends"
    heading(title, "samples", "ms", "with one sample less, ms", "ratio", "target")
    for times, sfreq in (641, 160), (769, 256), (1001, 250), (2001, 500):
        layer = nn.Connectivity("wpli", sfreq, "alpha")
        odd, even = bench.in_turns(*(partial(layer, _raw(bench, n)) for n in (times, times - 1)))
        verdict = f"{_SLOWEST_LENGTH}" + (", missed" if odd / even > _SLOWEST_LENGTH else "")
        row(str(times), ms(odd), ms(even), f"{odd / even:.2f}", verdict)


def decimation(bench: Bench) -> None:
    title = "decimate=True for five bands of 2,001 samples at 500 Hz"
    heading(title, "measure", "exact, ms", "decimated, ms", "ratio", "mean error", "largest")
    x = _raw(bench, 2001)
    for name in ("wpli", "plv", "pli", "envelope_correlation"):
        layers = [nn.Connectivity(name, 500, "default", decimate=on) for on in (False, True)]
        exact, fast = (bench.seconds(partial(layer, x)) for layer in layers)
        errors = (layers[0](x) - layers[1](x)).abs()
        sizes = f"{errors.mean():.0e}", f"{errors.max():.0e}"
        row(name, ms(exact), ms(fast), f"{exact / fast:.1f}x", *sizes)
