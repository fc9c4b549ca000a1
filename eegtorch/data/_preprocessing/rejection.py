"""Which windows or segments of a recording are too large to be brain signal."""

from collections.abc import Mapping, Sequence

import numpy as np

from eegtorch._wording import LOG
from eegtorch.data._preprocessing.settings import Preprocessing

TOO_LARGE = "amplitude"
# Times the median peak-to-peak amplitude of the windows that the criterion keeps.
_LOWEST, _HIGHEST = 1.5, 3.0


def amplitudes_of(windows: Sequence[np.ndarray]) -> np.ndarray:
    """The largest peak-to-peak amplitude of any channel, in each ``(channels, times)`` window."""
    return np.array([np.ptp(window, axis=-1).max() for window in windows], float)


def automatic_threshold(windows: Sequence[np.ndarray]) -> float:
    """The peak-to-peak amplitude below which the mean of the windows has the least variance.

    The global threshold of autoreject (Jas et al. 2017) estimates that by cross-validation. Here
    it is computed, as the noise of the folds drops anything from none to most of a clean recording
    at rest. At least half of the windows stay.
    """
    amplitudes = amplitudes_of(windows)
    power = np.array([window.var(-1, dtype=float).mean() for window in windows])
    order, counts = np.argsort(amplitudes), np.arange(1, len(windows) + 1)
    variance = np.cumsum(power[order]) / counts**2
    variance[counts < len(windows) / 2] = np.inf
    below = amplitudes[order[: variance.argmin() + 1]]
    # Bursts of alpha are not much larger than the rest, and one channel's jump has little power.
    typical = np.median(below)
    threshold = np.clip(below[-1], _LOWEST * typical, _HIGHEST * typical)
    return float(max(threshold, np.median(amplitudes)))


def within_own_threshold(windows: np.ndarray, usable: np.ndarray, name: str) -> np.ndarray:
    """``reject="auto"``: which of a recording's windows are kept, among the ``usable`` ones."""
    is_within, candidates = usable.copy(), [windows[k] for k in np.flatnonzero(usable)]
    if candidates:
        threshold = automatic_threshold(candidates)
        is_within[usable] = amplitudes_of(candidates) <= threshold
        LOG.debug("%s: preprocess.reject=auto finds %.3g V.", name, threshold)
    return is_within


def threshold_advice(dropped: Mapping[str, int], settings: Preprocessing) -> str:
    """For where too little is left: what to do, if a fixed threshold has dropped windows."""
    if not (dropped.get(TOO_LARGE) and isinstance(settings.reject, float)):
        return ""
    advice = (
        f"preprocess.reject={1e6 * settings.reject:g}e-6 is too low for these data: raise it, or "
        "set preprocess.reject=auto."
    )
    if not settings.fmin:
        advice += " Drift counts too, unless preprocess.fmin removes it."
    return advice
