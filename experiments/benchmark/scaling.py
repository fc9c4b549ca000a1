"""Every measure's time, the kernel's rate, and how time follows size and threads."""

from collections.abc import Callable
from functools import partial

import torch
from harness import CHANNELS, SFREQ, TIMES, Bench, heading, ms, row, use_threads, with_backward
from torch import Tensor

from eegtorch import functional as F, nn
from eegtorch.kernels import _ops
from eegtorch.kernels._terms import LAG, PRODUCT

MEASURES = {name: m for name, m in F.MEASURES.items() if m.kind == "pair"}


def every_measure(bench: Bench) -> None:
    heading("From raw windows, one band (13-30 Hz)", "measure", "forward, ms", "with backward, ms")
    x = bench.raw()
    for name in MEASURES:
        layer = nn.Connectivity(name, SFREQ, "beta")
        calls = partial(layer, x), with_backward(layer, x)
        row(name, *(ms(bench.seconds(call, 0.15)) for call in calls))


def kernel_rate(bench: Bench) -> None:
    size = 8192 if bench.device.type == "cuda" else 1536
    matrix = torch.randn(size, size, device=bench.device)
    operands = [matrix, matrix.numpy()] if matrix.is_cpu else [matrix]
    peak = 2 * size**3 / min(bench.seconds(lambda a=a: a @ a) for a in operands)
    heading("Kernel rate", "kernel", "flops a pair and sample", "GFLOP/s", "share of the peak")
    row("float32 matmul, the faster of torch and NumPy", "", f"{peak / 1e9:.0f}", "100%")
    z = torch.view_as_real(F.hilbert(bench.raw()))
    gain = _ops.channel_gain(z)
    weights = _ops.pair_means(z, gain, LAG, 0.0)
    pair_samples = bench.windows * CHANNELS * (CHANNELS - 1) // 2 * TIMES
    # Multiplications and additions that the maths needs; abs, sign and padding count for nothing.
    for name, flops, call in [
        ("wPLI, forward", 5, partial(_ops.pair_means, z, gain, LAG, 0.0)),
        ("wPLI, backward", 13, partial(_ops.pair_gradient, z, gain, weights, LAG, 0.0)),
        ("Hermitian product", 8, partial(_ops.pair_means, z, gain, PRODUCT, 0.0)),
    ]:
        rate = flops * pair_samples / bench.seconds(call)
        row(name, str(flops), f"{rate / 1e9:.0f}", f"{rate / peak:.0%}")


def _works(x: Tensor) -> dict[str, Callable[[], Tensor]]:
    z = F.hilbert(x)
    return {
        "wPLI": partial(F.wpli, z),
        "wPLI with backward": with_backward(F.wpli, z),
        "raw to wPLI": partial(nn.Connectivity("wpli", SFREQ, "alpha"), x),
        "raw to CPCC": partial(nn.Connectivity("cpcc", SFREQ, "default"), x),
        "coherence": partial(F.coherence, x, SFREQ, "default"),
    }


def sizes(bench: Bench) -> None:
    windows = bench.windows
    names = list(_works(bench.raw(1)))
    title = "Size: ms, and in brackets the time relative to the first row"
    heading(title, "windows x channels x samples", "pairs x samples", *names)
    first: list[float] = []
    for shape in [
        (windows, CHANNELS, TIMES),
        (windows, 19, TIMES),
        (windows, 256, TIMES),
        (windows, CHANNELS, 10 * TIMES),
        (1, CHANNELS, TIMES),
    ]:
        times = [bench.seconds(call, 0.2) for call in _works(bench.raw(*shape)).values()]
        first = first or times
        work = shape[0] * shape[1] * (shape[1] - 1) * shape[2]
        work /= windows * CHANNELS * (CHANNELS - 1) * TIMES
        cells = (f"{ms(own)} ({own / base:.3g})" for own, base in zip(times, first, strict=True))
        row(" x ".join(map(str, shape)), f"{work:.3g}", *cells)


def threads(bench: Bench) -> None:
    if bench.device.type != "cpu" or bench.threads == 1:
        return
    columns = "1 thread, ms", f"{bench.threads} threads, ms", "speed-up"
    heading("Threads", "windows x channels x samples", "work", *columns)

    def both(shape: tuple[int, ...], name: str, call: Callable[[], Tensor]) -> None:
        with use_threads(1):
            single = bench.seconds(call, 0.25)
        with use_threads(bench.threads):
            several = bench.seconds(call, 0.25)
        row(" x ".join(map(str, shape)), name, ms(single), ms(several), f"{single / several:.2f}")

    for shape in [(bench.windows, 64, TIMES), (1, 64, TIMES), (1, 256, TIMES), (1, 64, 10 * TIMES)]:
        works = _works(bench.raw(*shape))
        for name in ("wPLI", "wPLI with backward"):
            both(shape, name, works[name])
    matrix = torch.randn(1024, 1024)
    both(matrix.shape, "matmul, to show what the cores can give", lambda: matrix @ matrix)
