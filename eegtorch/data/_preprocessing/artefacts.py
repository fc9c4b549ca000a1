"""Steps that learn from one recording: finding bad channels, and removing components by ICA."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegtorch._channels import find_channels
from eegtorch._errors import InputError, import_extra
from eegtorch._wording import LOG
from eegtorch.data._preprocessing.filters import zero_phase
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._preprocessing.spatial import info_at

_MAX_FIT_SAMPLES = 60_000
_MIN_CHANNELS = 4
_AMPLITUDE_RATIO = 5.0
_LONELY, _TYPICAL_COMPANY = 0.4, 0.7
_MAX_COMPONENTS = 40
_MIN_SAMPLES_PER_WEIGHT = 3
_EOG_CORRELATION, _BLINK_CORRELATION, _SPILL_CORRELATION = 0.4, 0.3, 0.15
_SLOW_HZ, _SLOW_SHARE = 4.0, 0.6
_BLINK_KURTOSIS, _BLINK_VOLTS, _FRONTAL_SHARE = 2.0, 100e-6, 0.7
_LIVE_VOLTS = 1e-9
_FRONTAL = (("Fp1", "Fp2", "Fpz"), ("AF7", "AF8", "AF3", "AF4", "AFz"), ("F7", "F8"))
_ICLABEL_CONFIDENCE = 0.8


def fitted_band(sfreq: float, fmax: float = 45.0) -> tuple[float, float | None]:
    return min(1.0, sfreq / 8), fmax if fmax < sfreq / 2 else None


def in_band(parts: Sequence[np.ndarray], sfreq: float, fmax: float = 45.0) -> np.ndarray:
    """The stretches from 1 Hz, since drift would dominate any fit, joined."""
    low, high = fitted_band(sfreq, fmax)
    band = Preprocessing(fmin=low, fmax=high)
    return np.hstack([zero_phase(part, sfreq, band) for part in parts])


def _thinned(data: np.ndarray) -> np.ndarray:
    return data[:, :: -(-data.shape[1] // _MAX_FIT_SAMPLES)]


def find_bad_channels(data: np.ndarray, known: Sequence[int]) -> list[int]:
    """Channels that are flat, far louder than the rest, or unrelated to every other, ``in_band``.

    The criteria follow the PREP pipeline (Bigdely-Shamlo et al. 2015). Medians keep blinks from
    condemning the frontal channels.
    """
    data = _thinned(data)
    spread = np.median(np.abs(data), axis=1)
    rest = np.setdiff1d(np.arange(len(data)), known)
    if not len(rest):
        return list(known)
    typical = np.median(spread[rest])
    bad = spread <= typical / 100
    bad[list(known)] = True
    if len(rest) >= _MIN_CHANNELS:
        bad |= spread > _AMPLITUDE_RATIO * typical
    if (~bad).sum() >= _MIN_CHANNELS:
        limit = 5 * spread[~bad, None]
        related = np.abs(np.corrcoef(np.clip(data[~bad], -limit, limit)))
        np.fill_diagonal(related, 0)
        company = related.max(1)
        # On a sparse cap even good channels have little in common.
        if np.median(company) > _TYPICAL_COMPANY:
            bad[~bad] = company < _LONELY
    return np.flatnonzero(bad).tolist()


def _fit(data: np.ndarray, info: Any, method: str, name: str) -> Any:
    import mne

    sample = _thinned(data)
    power = np.linalg.eigvalsh(np.atleast_2d(np.cov(sample)))
    rank = int((power > 1e-7 * power[-1]).sum())
    supported = int((sample.shape[1] / _MIN_SAMPLES_PER_WEIGHT) ** 0.5)
    if rank < 3 or supported < min(rank, 8):
        raise InputError(
            f"{name} has {rank} independent channels and {sample.shape[1]} good samples, too few "
            "for ICA; use longer recordings with 3 channels or more, or set preprocess.ica=null."
        )
    options = {"extended": True} if method == "infomax" else None
    ica = mne.preprocessing.ICA(
        min(rank, supported, _MAX_COMPONENTS),
        method=method,
        fit_params=options,
        random_state=0,
        max_iter=300,
        verbose="error",
    )
    with warnings.catch_warnings():
        # Near-Gaussian components never settle; the artefacts, which are far from it, do at once.
        warnings.filterwarnings("ignore", "FastICA did not converge")
        return ica.fit(mne.io.RawArray(sample, info, verbose="error"), verbose="error")


def _matrices(ica: Any) -> tuple[np.ndarray, np.ndarray]:
    """Unmixing and mixing, in volts."""
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_[: ica.n_components_]
    return unmixing / ica.pre_whitener_.T, ica.get_components() * ica.pre_whitener_


def _frontal_rows(names: Sequence[str]) -> list[int]:
    found = ([k for k in find_channels(sites, names) if k is not None] for sites in _FRONTAL)
    return next(filter(None, found), [])


def _blinks(
    courses: np.ndarray, mixing: np.ndarray, frontal: list[int], match: np.ndarray, sfreq: float
) -> set[int]:
    """Components that are strongest at the forehead, and spiky or very large.

    Some component always resembles a frontal channel, so its ``match`` alone is not enough. But
    where there are blinks, they spill into other slow frontal components, which then go too.
    """
    from scipy import stats

    weight = np.abs(mixing[frontal]).max(0, initial=0)
    is_frontal = weight >= _FRONTAL_SHARE * np.abs(mixing).max(0)
    is_large = weight * np.ptp(np.percentile(courses, [1, 99], axis=1), axis=0) > _BLINK_VOLTS
    is_spiky = stats.kurtosis(courses, axis=1) > _BLINK_KURTOSIS
    found = is_frontal & (match >= _BLINK_CORRELATION) & (is_large | is_spiky)
    if found.any():
        power = np.abs(np.fft.rfft(courses)) ** 2
        below = np.fft.rfftfreq(courses.shape[1], 1 / sfreq) < _SLOW_HZ
        is_slow = power[:, below].sum(1) > _SLOW_SHARE * power.sum(1)
        found |= is_frontal & is_slow & (match >= _SPILL_CORRELATION)
    return set(np.flatnonzero(found).tolist())


def eye_cleaner(
    parts: Sequence[np.ndarray],
    eog: Sequence[np.ndarray],
    sfreq: float,
    names: Sequence[str],
    source: str,
) -> np.ndarray:
    """The matrix that removes the components that follow the eye channels, or the frontal ones."""
    import mne

    eyes = in_band(eog, sfreq, 10.0) if eog else np.empty((0, 1))
    eyes, frontal = eyes[eyes.std(1) > _LIVE_VOLTS], _frontal_rows(names)
    if not len(eyes) and not frontal:
        raise InputError(
            f"{source} has neither an EOG channel nor a good frontal one such as Fp1, which "
            "preprocess.ica=eog needs; name one with read.rename, or set preprocess.ica=null."
        )
    info = mne.create_info(len(names), sfreq, "eeg", verbose="error")
    unmixing, mixing = _matrices(_fit(in_band(parts, sfreq), info, "fastica", source))
    slow = in_band(parts, sfreq, 10.0)
    courses, guides = unmixing @ slow, eyes if len(eyes) else slow[frontal]
    with np.errstate(invalid="ignore", divide="ignore"):  # a flat guide matches nothing
        match = np.corrcoef(guides, courses)[: len(guides), len(guides) :]
    match = np.nan_to_num(np.abs(match))
    found = {int(row.argmax()) for row in match[: len(eyes)] if row.max() >= _EOG_CORRELATION}
    found |= _blinks(courses, mixing, frontal, match.max(0), sfreq)
    return _without(sorted(found), unmixing, mixing, source)


def iclabel_cleaner(
    parts: Sequence[np.ndarray], sfreq: float, points: np.ndarray, source: str
) -> np.ndarray:
    """The matrix that removes what ICLabel (Pion-Tonachini et al. 2019) calls an artefact."""
    import mne

    iclabel = import_extra("mne_icalabel.iclabel", "iclabel", "preprocess.ica=iclabel")
    # ICLabel was trained on extended Infomax of average-referenced EEG from 1 to 100 Hz.
    data, info = in_band(parts, sfreq, 100.0), info_at(points, sfreq)
    data -= data.mean(0)
    ica = _fit(data, info, "infomax", source)
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.filterwarnings("ignore", "The provided")  # it cannot see the steps above
        raw = mne.io.RawArray(data, info)
        chances = iclabel.iclabel_label_components(raw, ica, inplace=False)
    # The first class is brain and the last is "other".
    found = np.flatnonzero(chances[:, 1:-1].max(1) >= _ICLABEL_CONFIDENCE).tolist()
    return _without(found, *_matrices(ica), source)


def _without(found: list[int], unmixing: np.ndarray, mixing: np.ndarray, name: str) -> np.ndarray:
    LOG.info("%s: ICA removes %d of %d components.", name, len(found), len(unmixing))
    return np.eye(len(mixing)) - mixing[:, found] @ unmixing[found]
