"""Steps that learn from one recording: finding bad channels, and removing components by ICA."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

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
LONELY, TYPICAL_COMPANY = 0.4, 0.7
_MAX_COMPONENTS = 40
_MIN_SAMPLES_PER_WEIGHT = 3
_EOG_CORRELATION, _BLINK_CORRELATION, _SPILL_CORRELATION = 0.4, 0.3, 0.15
_SLOW_HZ, _SLOW_SHARE = 4.0, 0.6
_BLINK_KURTOSIS, _BLINK_VOLTS, _FRONTAL_SHARE = 2.0, 100e-6, 0.7
_LIVE_VOLTS = 1e-9
_FRONTAL = (("Fp1", "Fp2", "Fpz"), ("AF7", "AF8", "AF3", "AF4", "AFz"), ("F7", "F8"))
_FOREHEAD, _BEHIND = 0.5, 0.05  # on the unit sphere: from F7 to F8 by way of Fpz; from the ears on
_PEAK_FRACTION, _MOST_RIPPLE, _MOST_LEVEL = 0.9, 0.3, 0.7
_MOVEMENT_VOLTS, _MOVEMENT_QUANTILE, _MOVEMENT_HZ, _MOVEMENT_SHARE = 60e-6, 0.998, 5.0, 0.5
_EYES_END_HZ = 15.0  # What an eye component holds above it has leaked in from brain and muscle.
_ICLABEL_CONFIDENCE = 0.8


class Components(NamedTuple):
    """Those that ICA removes, of ``total``.

    ``maps`` is ``(channels, components)``: each one's root mean square in volts, with its sign.
    ``variance`` has each one's fraction of that of all.
    """

    maps: np.ndarray
    unmixing: np.ndarray
    variance: np.ndarray
    total: int
    fmax: float | None = None

    def signal_in(self, data: np.ndarray, sfreq: float) -> np.ndarray:
        """What is to be subtracted: all that they add to ``data``, or that up to ``fmax``."""
        courses = self.unmixing @ data
        if self.fmax and self.fmax < sfreq / 2 and len(courses):
            courses = zero_phase(courses, sfreq, Preprocessing(fmax=self.fmax))
        return self.maps @ courses


def fitted_band(sfreq: float, fmax: float = 45.0) -> tuple[float, float | None]:
    return min(1.0, sfreq / 8), fmax if fmax < sfreq / 2 else None


def in_band(parts: Sequence[np.ndarray], sfreq: float, fmax: float = 45.0) -> np.ndarray:
    """The stretches from 1 Hz, since drift would dominate any fit, joined."""
    low, high = fitted_band(sfreq, fmax)
    band = Preprocessing(fmin=low, fmax=high)
    return np.hstack([zero_phase(part, sfreq, band) for part in parts])


def _thinned(data: np.ndarray) -> np.ndarray:
    return data[:, :: -(-data.shape[1] // _MAX_FIT_SAMPLES)]


def find_bad_channels(data: np.ndarray, marked: Sequence[int]) -> list[int]:
    """Channels that are flat, far louder than the rest, or unrelated to every other, ``in_band``.

    The criteria follow the PREP pipeline (Bigdely-Shamlo et al. 2015). Medians keep blinks from
    condemning the frontal channels.
    """
    data = _thinned(data)
    spread = np.median(np.abs(data), axis=1)
    rest = np.setdiff1d(np.arange(len(data)), marked)
    if not len(rest):
        return list(marked)
    typical = np.median(spread[rest])
    bad = spread <= typical / 100
    bad[list(marked)] = True
    if len(rest) >= _MIN_CHANNELS:
        bad |= spread > _AMPLITUDE_RATIO * typical
    if (~bad).sum() >= _MIN_CHANNELS:
        limit = 5 * spread[~bad, None]
        related = np.abs(np.corrcoef(np.clip(data[~bad], -limit, limit)))
        np.fill_diagonal(related, 0)
        company = related.max(1)
        # On a sparse cap even good channels have little in common.
        if np.median(company) > TYPICAL_COMPANY:
            bad[~bad] = company < LONELY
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
    rows_by_choice = (
        [k for k in find_channels(sites, names) if k is not None] for sites in _FRONTAL
    )
    return next(filter(None, rows_by_choice), [])


def _share_below(hz: float, courses: np.ndarray, sfreq: float) -> np.ndarray:
    power = np.abs(np.fft.rfft(courses)) ** 2
    return power[:, np.fft.rfftfreq(courses.shape[1], 1 / sfreq) < hz].sum(1) / power.sum(1)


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
    is_blink = is_frontal & (match >= _BLINK_CORRELATION) & (is_large | is_spiky)
    if is_blink.any():
        is_slow = _share_below(_SLOW_HZ, courses, sfreq) > _SLOW_SHARE
        is_blink |= is_frontal & is_slow & (match >= _SPILL_CORRELATION)
    return set(np.flatnonzero(is_blink).tolist())


def _near_the_eyes(points: np.ndarray) -> np.ndarray:
    return (points[:, 1] > _FOREHEAD) & (points[:, 2] < _FOREHEAD)


def _eye_movements(
    courses: np.ndarray, mixing: np.ndarray, points: np.ndarray, sfreq: float, by_eog: set[int]
) -> set[int]:
    """Large, slow components that peak beside the eyes and are level over the back of the head.

    Maps count from that level, so that neither the reference nor a signal in it passes for an eye.
    Those found ``by_eog`` need only have the peak.
    """
    front, back = _near_the_eyes(points), points[:, 1] < _BEHIND
    if not (front.any() and back.any()):
        return by_eog
    level = np.median(mixing[back], 0)
    maps = np.abs(mixing - level)
    peak = maps[front].max(0)
    is_frontal = (peak >= _PEAK_FRACTION * maps.max(0)) & (np.abs(level) < _MOST_LEVEL * peak)
    is_level = np.sqrt(np.square(maps[back]).mean(0)) < _MOST_RIPPLE * peak
    is_large = peak * np.quantile(np.abs(courses), _MOVEMENT_QUANTILE, axis=1) > _MOVEMENT_VOLTS
    is_slow = _share_below(_MOVEMENT_HZ, courses, sfreq) > _MOVEMENT_SHARE
    by_shape = np.flatnonzero(is_frontal & is_level & is_large & is_slow).tolist()
    return {*by_shape, *(k for k in by_eog if is_frontal[k])}


def eye_components(
    parts: Sequence[np.ndarray],
    eog: Sequence[np.ndarray],
    sfreq: float,
    names: Sequence[str],
    source: str,
    points: np.ndarray | None = None,
) -> Components:
    """The components that follow the eye channels, or the frontal ones.

    Given the channels' positions, it is their maps that tell, as ``ica="eyes"`` has it.
    """
    import mne

    eyes = in_band(eog, sfreq, 10.0) if eog else np.empty((0, 1))
    eyes, frontal = eyes[eyes.std(1) > _LIVE_VOLTS], _frontal_rows(names)
    has_guide = bool(frontal)
    if points is not None:
        has_guide = bool(_near_the_eyes(points).any() and (points[:, 1] < _BEHIND).any())
    if not len(eyes) and not has_guide:
        behind = "" if points is None else " beside others further back"
        raise InputError(
            f"{source} has neither an EOG channel nor a good frontal one such as Fp1{behind}, "
            "which preprocess.ica needs; name one with read.rename, or set preprocess.ica=null."
        )
    info = mne.create_info(len(names), sfreq, "eeg", verbose="error")
    fitted = in_band(parts, sfreq)
    unmixing, mixing = _matrices(_fit(fitted, info, "fastica", source))
    slow = in_band(parts, sfreq, 10.0)
    courses, guides = unmixing @ slow, eyes if len(eyes) else slow[frontal]
    with np.errstate(invalid="ignore", divide="ignore"):  # a flat guide matches nothing
        match = np.corrcoef(guides, courses)[: len(guides), len(guides) :]
    match = np.nan_to_num(np.abs(match))
    removed = {int(row.argmax()) for row in match[: len(eyes)] if row.max() >= _EOG_CORRELATION}
    if points is None:
        removed |= _blinks(courses, mixing, frontal, match.max(0), sfreq)
        return _chosen(sorted(removed), unmixing, mixing, source)
    removed = _eye_movements(unmixing @ fitted, mixing, points, sfreq, removed)
    return _chosen(sorted(removed), unmixing, mixing, source)._replace(fmax=_EYES_END_HZ)


def iclabel_components(
    parts: Sequence[np.ndarray], sfreq: float, points: np.ndarray, source: str
) -> Components:
    """What ICLabel (Pion-Tonachini et al. 2019) calls an artefact."""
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
    removed = np.flatnonzero(chances[:, 1:-1].max(1) >= _ICLABEL_CONFIDENCE).tolist()
    return _chosen(removed, *_matrices(ica), source)


def _chosen(removed: list[int], unmixing: np.ndarray, mixing: np.ndarray, name: str) -> Components:
    LOG.info("%s: ICA removes %d of %d components.", name, len(removed), len(unmixing))
    power = np.square(mixing).sum(0)  # Each component's course has a variance of 1.
    return Components(
        mixing[:, removed], unmixing[removed], power[removed] / power.sum(), len(unmixing)
    )
