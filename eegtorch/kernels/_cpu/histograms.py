"""The CPU kernel that counts the phase differences of listed pairs."""

import numpy as np

from eegtorch.kernels._cpu.compiling import Array, compiled, launch, scratch, thread_count

_BLOCK = 2048


@compiled
def _bin_of(a: np.uint32, b: np.uint32, bins: np.uint32) -> np.uint32:
    """The first shift leaves room for up to 32 bins."""
    return np.uint32(np.uint32((np.uint32(a - b) >> np.uint32(5)) * bins) >> np.uint32(27))


@compiled
def _count(worker: int, workers: int, angles: Array, pairs: Array, work: Array, out: Array) -> None:
    """Counting is the slow part, so each count stands for two samples."""
    times, bins = angles.shape[1], out.shape[1]
    half, size = times // 2, np.uint32(bins)
    places, table = work[worker, :_BLOCK], work[worker, _BLOCK:]
    for p in range(len(pairs) * worker // workers, len(pairs) * (worker + 1) // workers):
        a, b = angles[pairs[p, 0]], angles[pairs[p, 1]]
        for start in range(0, half, _BLOCK):
            stop = min(start + _BLOCK, half)
            a_early, b_early = a[start:stop], b[start:stop]
            a_late, b_late = a[half + start : half + stop], b[half + start : half + stop]
            for t in range(len(a_early)):
                first = _bin_of(a_early[t], b_early[t], size)
                places[t] = first * size + _bin_of(a_late[t], b_late[t], size)
            for t in range(len(a_early)):
                table[places[t]] += np.uint32(1)
        for k in range(bins * bins):
            out[p, k // bins] += table[k]
            out[p, k % bins] += table[k]
            table[k] = 0
        if times % 2:
            out[p, _bin_of(a[times - 1], b[times - 1], size)] += 1


def difference_counts(angles: Array, pairs: Array, bins: int) -> Array:
    """(pairs, bins) from 0 round the circle, of uint32 ``(channels, times)`` in 2^-32 turns."""
    workers, out = thread_count(), np.zeros((len(pairs), bins), np.int64)
    work = scratch(workers, _BLOCK + bins * bins, dtype=np.uint32)
    launch(_count, workers, angles, np.ascontiguousarray(pairs), work, out)
    return out
