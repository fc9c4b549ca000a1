"""The options with which Numba compiles the kernels."""

from typing import Any

from numba import njit

from eegtorch._wording import LOG


def _can_cache() -> bool:
    """Numba tries NUMBA_CACHE_DIR, this folder and the user's cache, and then raises."""
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        LOG.warning(
            "No folder can be written to keep compiled kernels in, so each process compiles them "
            "again. Set NUMBA_CACHE_DIR to one."
        )
        return False
    return True


# No "nnan" or "ninf": a NaN sample must reach the result. np.isfinite is folded to True anyway.
JIT: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
    "cache": _can_cache(),
}
# For loops that allocate nothing: counting references to array views would cost more than they do.
LEAF: dict[str, Any] = {**JIT, "_nrt": False}
