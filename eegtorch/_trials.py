"""Trials as scikit-learn hands them around: an array, a tensor, MNE's Epochs or a list."""

from typing import Any

import numpy as np

from eegtorch._errors import InputError
from eegtorch._wording import listed


def is_mne_epochs(source: Any) -> bool:
    return hasattr(source, "event_id") and hasattr(source, "get_data")


def as_trials(trials: Any, sfreq: float | None = None) -> Any:
    """Epochs, which must have the rate ``sfreq``, or an array of ``(trials, channels, times)``."""
    if isinstance(trials, list | tuple) and trials and all(map(is_mne_epochs, trials)):
        import mne

        # scikit-learn's splitters make such a list of any Epochs.
        trials = mne.concatenate_epochs(list(trials), verbose="error")
    if is_mne_epochs(trials):
        if sfreq is not None and not np.isclose(sfreq, trials.info["sfreq"]):
            raise InputError(
                f"The epochs are sampled at {trials.info['sfreq']:g} Hz, but sfreq is {sfreq:g}; "
                "leave it out, or resample them."
            )
        return trials
    if hasattr(trials, "detach"):
        trials = trials.detach().cpu()
        trials = trials.float() if trials.is_floating_point() and trials.itemsize < 4 else trials
    if isinstance(trials, list | tuple) and len(shapes := {np.shape(x) for x in trials}) > 1:
        raise InputError(
            f"The trials differ in shape, from {min(shapes)} to {max(shapes)}; give them the same "
            "channels and length."
        )
    array = np.asarray(trials)
    if array.ndim != 3 or not array.size or array.dtype.kind not in "fiu":
        raise InputError(
            f"X must be real numbers as (windows, channels, times), not {array.dtype} of the shape "
            f"{array.shape}."
        )
    return array


def check_finite(trials: np.ndarray) -> None:
    if len(spoilt := np.flatnonzero(~np.isfinite(trials).all((1, 2)))):
        raise InputError(
            f"X holds NaN or infinity in trial {listed(list(map(str, spoilt)), 5)}, counted from "
            "0; mend or drop those."
        )
