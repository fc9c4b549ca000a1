"""How fast RICI and sliding windows are, for all 171 pairs of 19 channels at 256 Hz.

usage: python experiments/benchmark_dynamic.py [--recording FILE] [--seconds 60] [--device cpu]

RICI runs at every sample of the alpha band, with windows of 1/8 s to 2 s. Its cost grows with the
widths it finds, so a steady signal, on which every window grows to 2 s, is the worst case. The two
NumPy versions run on a few pairs, their time is scaled to all, and their results are checked.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch.data import Preprocessing, preprocess, read, simulated
from eegtorch.data.simulators import kuramoto
from eegtorch.functional import analytic
from eegtorch.functional._dynamic.moving import sliding
from eegtorch.functional._dynamic.rici import rici

SFREQ, CHANNELS, PAIRS = 256, 19, 171
LEAST, MOST, GAMMA, RC = 32, 512, 1.96, 0.8
REACH = (MOST - LEAST) // 2
NUMPY_PAIRS = [(0, 1), (3, 12), (8, 17)]


def terms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    cross = a * b.conj()
    unit = cross / abs(cross)
    return np.stack([cross.imag, abs(a) ** 2, abs(b) ** 2, unit.real, unit.imag])


def interval(sums: np.ndarray, count: Any) -> tuple[np.ndarray, np.ndarray]:
    variance = (2 - 2 * np.hypot(sums[3], sums[4]) / count).clip(1e-6)
    return abs(sums[0]) / np.sqrt(sums[1] * sums[2]), GAMMA * np.sqrt(variance / count)


def numpy_by_sample(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One pair and sample at a time, as the method is stated, with each end's growth vectorised."""
    parts, times, out = terms(a, b), len(a), np.empty(len(a))

    def width(outward: np.ndarray) -> int:
        sums = outward[:, : LEAST + REACH].cumsum(1)[:, LEAST - 1 :]
        estimate, half = interval(sums, LEAST + np.arange(sums.shape[1]))
        common = np.minimum.accumulate(estimate + half) - np.maximum.accumulate(estimate - half)
        return LEAST + int(np.append(common < 2 * RC * half, True).argmax()) - 1

    for t in range(times):
        start = min(max(t - LEAST // 2, 0), times - LEAST)
        first = start + LEAST - width(parts[:, : start + LEAST][:, ::-1])
        out[t] = interval(parts[:, first : start + width(parts[:, start:])].sum(1), 1)[0]
    return out


def numpy_all_samples(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """This package's own algorithm: prefix sums, and all windows that still grow in one step."""
    sums, times = np.pad(terms(a, b).cumsum(1), ((0, 0), (1, 0))), len(a)
    starts = (np.arange(times) - LEAST // 2).clip(0, times - LEAST)
    ends = [starts.copy(), starts + LEAST]
    for forward, end in enumerate(ends):
        growing, upper, lower = np.arange(times), np.full(times, np.inf), np.full(times, -np.inf)
        for step in range(REACH + 1):
            start = starts[growing] - step * (1 - forward)
            stop = start + LEAST + step
            window = sums.take(stop, 1, mode="clip") - sums.take(start, 1, mode="clip")
            estimate, half = interval(window, LEAST + step)
            upper, lower = np.minimum(upper, estimate + half), np.maximum(lower, estimate - half)
            kept = (upper - lower >= 2 * RC * half) & (start >= 0) & (stop <= times)
            growing, upper, lower = growing[kept], upper[kept], lower[kept]
            end[growing] = (stop if forward else start)[kept]
            if not len(growing):
                break
    return interval(sums[:, ends[1]] - sums[:, ends[0]], 1)[0]


def best_time(call: Callable[[], Any], device: str, repeats: int = 3) -> float:
    """The least of a few runs, after one that compiles."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        if device.startswith("cuda"):
            torch.cuda.synchronize(device)
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:])


def signals(recording: Path | None, seconds: int) -> Iterator[tuple[str, Tensor]]:
    if recording is None:
        name, eeg = (
            "simulated EEG",
            simulated("stress", subjects=1, seconds=seconds).entries[0].read(),
        )
    else:
        name, eeg = recording.name, preprocess(read(recording), Preprocessing(sfreq=SFREQ))
    if len(eeg.ch_names) < CHANNELS:
        raise SystemExit(f"{name} has fewer than {CHANNELS} channels.")
    phases = 2 * np.pi * 10 * np.arange(seconds * SFREQ) / SFREQ + np.arange(CHANNELS)[:, None]
    cases = {name: eeg.data, "Kuramoto": kuramoto(seconds=seconds).recording.data}
    for name, x in (cases | {"steady sines (worst case)": np.sin(phases)}).items():
        raw = torch.tensor(x[:CHANNELS, : seconds * SFREQ], dtype=torch.float32)
        yield name, analytic(raw, SFREQ, ["alpha"], ends="periodic")[0]


def numpy_seconds(version: Callable[..., np.ndarray], z: Tensor) -> float:
    rows, start = z.numpy().astype(complex), time.perf_counter()
    values = np.array([version(rows[i], rows[j]) for i, j in NUMPY_PAIRS])
    seconds = time.perf_counter() - start
    ours = rici(z, min_window=LEAST, max_window=MOST, pairs=NUMPY_PAIRS)[0].numpy()
    if np.mean(abs(values - ours) > 1e-4) > 1e-3:
        raise SystemExit(f"{version.__name__} and rici disagree.")
    return seconds * PAIRS / len(NUMPY_PAIRS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recording", type=Path, help="real EEG of 19 channels or more")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    device, cases = arguments.device, dict(signals(arguments.recording, arguments.seconds))
    bounded = partial(rici, min_window=LEAST, max_window=MOST)
    print(f"{device}, {torch.get_num_threads()} threads; NumPy has one.\n")
    print(
        "| signal | mean width (s) | RICI (s) | x real time | x NumPy by sample "
        "| x NumPy, all samples |"
    )
    print("|---" * 6 + "|")
    for name, z in cases.items():
        seconds = best_time(partial(bounded, z.to(device)), device)
        width, duration = float(bounded(z.to(device))[1].float().mean()), z.shape[-1] / SFREQ
        gains = [numpy_seconds(v, z) / seconds for v in (numpy_by_sample, numpy_all_samples)]
        print(
            f"| {name} | {width / SFREQ:.2f} | {seconds:.3f} | {duration / seconds:.0f} "
            f"| {gains[0]:.0f} | {gains[1]:.1f} |"
        )
    z = next(iter(cases.values())).to(device)
    runs = {f"RICI, {n} x the length": partial(bounded, z.repeat(1, n)) for n in (1, 2, 4)}
    runs["RICI, hop 16"] = partial(bounded, z, hop=16)
    runs |= {
        f"sliding wPLI, {n} samples": partial(sliding, z, window=n, measure="wpli")
        for n in (8, 512)
    }
    print("\n| run | seconds |\n|---|---|")
    for name, call in runs.items():
        print(f"| {name} | {best_time(call, device):.3f} |")


if __name__ == "__main__":
    main()
