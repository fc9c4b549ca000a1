"""What a first call costs, and peak memory."""

import ctypes
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from harness import CHANNELS, TIMES, Bench, heading, ms, row, with_backward
from torch import Tensor

from eegtorch import functional as F

FIRST_CALLS = """
import sys, time, torch
torch.set_num_threads(int(sys.argv[2]))
z = torch.randn(1, 64, 640, dtype=torch.complex64, device=sys.argv[1], requires_grad=True)
marks = [time.perf_counter()]
from eegtorch.functional import connectivity, wpli
marks.append(time.perf_counter())
for _ in range(2):
    total = wpli(z).sum()
    total.item()
    marks.append(time.perf_counter())
    total.backward()
    z.grad.sum().item()
    marks.append(time.perf_counter())
connectivity(z.detach().real.repeat(32, 1, 1), 160, "alpha", measure="wpli").sum().item()
marks.append(time.perf_counter())
print(*(after - before for before, after in zip(marks, marks[1:])))
"""
_LONGEST_WAIT = 10.0
_MMAP_THRESHOLD = -3  # glibc's number for this mallopt setting


def latency(bench: Bench) -> None:
    columns = "import", "first forward", "first backward", "second forward", "second backward"
    title = "First calls of a process that has imported torch: wPLI of one window, ms"
    target = f"first forward and backward (target {ms(_LONGEST_WAIT)})"
    heading(title, "kernels", *columns, "then a raw batch (adds the FFT kernels)", target)
    command = [sys.executable, "-c", FIRST_CALLS, str(bench.device), str(bench.threads)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        for state in ("never compiled", "cached on disk"):
            output = subprocess.check_output(command, env=environment, text=True)
            spans = list(map(float, output.split()))
            waited = spans[1] + spans[2]
            row(state, *map(ms, spans), ms(waited) + (", missed" if waited > _LONGEST_WAIT else ""))


def _status_bytes(field: str) -> int:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def _extra_bytes(call: Callable[[], Tensor], device: torch.device) -> int:
    """How far the call raises memory above where it was, with scratch of every kind."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    # Freed memory goes back to the system, so that its reuse shows as growth.
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, 2**16)
    libc.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_bytes("VmRSS")
    call()
    return _status_bytes("VmHWM") - before


def memory(bench: Bench) -> None:
    if bench.device.type == "cpu" and platform.libc_ver()[0] != "glibc":
        print("\nPeak memory on a CPU is measured only on Linux with glibc.")
        return
    measures = F.wpli, F.plv, F.cpcc, F.wpli2_debiased, F.orthogonal_envelope_correlation
    title = "Peak memory that forward and backward add, over analytic input plus output"
    heading(title, "windows x channels x samples", "input, MB", *(m.__name__ for m in measures))
    for channels, times in (CHANNELS, TIMES), (19, TIMES), (256, TIMES), (CHANNELS, 10 * TIMES):
        z, cells = F.hilbert(bench.raw(0, channels, times)), []
        for measure in measures:
            with_backward(measure, z[:4])()
            unit = z.nbytes + len(z) * measure(z[0]).nbytes
            cells.append(f"{_extra_bytes(with_backward(measure, z), bench.device) / unit:.1f}x")
        row(" x ".join(map(str, z.shape)), f"{z.nbytes / 1e6:.0f}", *cells)
