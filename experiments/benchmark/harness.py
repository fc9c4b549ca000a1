"""Inputs, the clock and tables, for every section."""

import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import scipy.fft
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

SFREQ, CHANNELS, TIMES = 160, 64, 640
_ROUNDS = 5


@dataclass(frozen=True)
class Bench:
    device: torch.device
    threads: int
    windows: int

    def raw(self, windows: int = 0, channels: int = CHANNELS, times: int = TIMES) -> Tensor:
        """Spatially mixed 1/f noise of unit variance, with nothing at 0 Hz or Nyquist."""
        generator = torch.Generator().manual_seed(0)
        shape = (windows or self.windows, channels, times // 2 - 1)
        sources = torch.randn(shape, dtype=torch.complex64, generator=generator)
        spectrum = (sources + sources.roll(1, 1) / 2) * torch.arange(1, times // 2).rsqrt()
        x = torch.fft.irfft(torch.nn.functional.pad(spectrum, (1, 1)))
        return (x / x.std()).to(self.device)

    def seconds(self, call: Callable[[], object], budget: float = 0.4) -> float:
        """The median of at least three calls after one that warms up, or one of over a second."""
        spans: list[float] = []
        while len(spans) < 4 or sum(spans[1:]) < budget:
            start = time.perf_counter()
            call()
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)
            spans.append(time.perf_counter() - start)
            if spans[0] > 1 and len(spans) == 2:
                break
        return statistics.median(spans[1:])

    def in_turns(self, *calls: Callable[[], object]) -> list[float]:
        """Each call's median over rounds, so that a busy spell on the machine hits all alike."""
        rounds = [[self.seconds(call) for call in calls] for _ in range(_ROUNDS)]
        return [statistics.median(own) for own in zip(*rounds, strict=True)]


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """The same number for torch, Numba (which follows torch), BLAS and SciPy's FFT."""
    torch.set_num_threads(count)
    with threadpool_limits(count), scipy.fft.set_workers(count):
        yield


def with_backward(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], Tensor]:
    """A call that returns the gradient of the sum of the function's real part."""

    def call() -> Tensor:
        leaf = x.detach().requires_grad_()
        return torch.autograd.grad(function(leaf).real.sum(), leaf)[0]

    return call


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


class Race(NamedTuple):
    work: str
    peer: str
    target: int  # 0 for none
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    difference: float
    share: float = 1.0  # of the work that the peer's call does


def agreement(ours: Any, theirs: Any, tolerance: float = 1e-4) -> float:
    ours, theirs = (torch.as_tensor(value).detach().cpu() for value in (ours, theirs))
    difference = (ours - theirs).abs().max().item()
    if not difference <= tolerance:
        raise SystemExit(f"The results differ by {difference:.2g}, more than {tolerance:g}.")
    return difference


def run_races(bench: Bench, title: str, races: Iterable[Race]) -> None:
    columns = "eegtorch, ms", "peer, ms", "ratio", "target", "largest difference"
    heading(title, "work", "beside", *columns)
    for race in races:
        ours, theirs = bench.in_turns(race.ours, race.theirs)
        theirs /= race.share
        ratio = theirs / ours
        verdict = (f"{race.target}x" if race.target else "") + (
            ", missed" if ratio < race.target else ""
        )
        times = ms(ours), ms(theirs) + ("*" if race.share < 1 else "")
        row(race.work, race.peer, *times, f"{ratio:,.1f}x", verdict, f"{race.difference:.0e}")
    print("\n\\* Scaled from a sample of the windows or pairs.")
