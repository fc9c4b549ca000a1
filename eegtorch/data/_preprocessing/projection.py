"""The last step: from preprocessed electrodes to regions of the cortex."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from eegtorch._channels import component_names, find_channels
from eegtorch._errors import InputError
from eegtorch._settings import warn_once
from eegtorch._wording import listed
from eegtorch.anatomy import ENOUGH_ELECTRODES, FEW_ELECTRODES, LeadField, lead_field
from eegtorch.data._preprocessing.rejection import within_own_threshold
from eegtorch.data._preprocessing.settings import NO_SOURCE, Preprocessing

_SECONDS_TO_FIT, _MOSTLY_DRIFT = 20, 0.5


def at_electrodes(settings: Preprocessing, present: Sequence[str]) -> Preprocessing:
    """The steps before the projection. Any cap will do, so no channel is missed or invented."""
    if not settings.source:
        return settings
    wanted = settings.channels or ()
    absent = [
        name for name, k in zip(wanted, find_channels(wanted, present), strict=True) if k is None
    ]
    if absent and len(absent) == len(wanted):
        raise InputError(
            f"A recording has none of preprocess.channels, but {listed(present)}. With "
            "preprocess.source they name the electrodes to use; preprocess.regions chooses regions."
        )
    if absent:
        warn_once(f"Some recordings lack {listed(absent)}, and get their regions without them.")
    channels = [name for name in wanted if name not in absent] or None
    return replace(settings, channels=channels, fill_missing=False, **NO_SOURCE)


class Scatter(NamedTuple):
    """The sound ``electrodes`` of some signal, and the sums of their products over its samples.

    ``drift`` is the part of each electrode's sum that is slower than about 1 Hz.
    """

    electrodes: list[str]
    products: np.ndarray
    drift: np.ndarray
    seconds: float

    def of(self, electrodes: Sequence[str]) -> "Scatter":
        rows = [k for k in find_channels(electrodes, self.electrodes) if k is not None]
        return Scatter(
            [*electrodes], self.products[np.ix_(rows, rows)], self.drift[rows], self.seconds
        )


def pooled(parts: Sequence[Scatter]) -> Scatter:
    """Of the electrodes that are sound in all."""
    names = parts[0].electrodes
    for part in parts[1:]:
        indices = find_channels(names, part.electrodes)
        names = [name for name, k in zip(names, indices, strict=True) if k is not None]
    _, products, drifts, seconds = zip(*(part.of(names) for part in parts), strict=True)
    return Scatter(names, np.sum(products, 0), np.sum(drifts, 0), sum(seconds))


def _within_threshold(pieces: Sequence[np.ndarray], reject: float | str) -> np.ndarray:
    if isinstance(reject, float):
        return np.array([np.ptp(x, axis=-1).max() <= reject for x in pieces])
    is_whole = np.array([x.shape == pieces[0].shape for x in pieces])
    whole = np.array(list(compress(pieces, is_whole)))
    is_whole[is_whole] = within_own_threshold(whole, np.ones(len(whole), bool), "the beamformer")
    return is_whole


def scatter_of(
    parts: Sequence[np.ndarray],
    sfreq: float,
    ch_names: Sequence[str],
    unsound: Sequence[str],
    reject: float | str | None,
) -> Scatter:
    """Of preprocessed stretches, each about its own mean, but for the seconds that are rejected."""
    rows, second = [k for k, name in enumerate(ch_names) if name not in unsound], math.ceil(sfreq)
    pieces, means = [], []
    for part in parts:
        part_pieces = [part[:, k : k + second] for k in range(0, part.shape[1], second)]
        pieces += part_pieces
        means += [part.mean(1, dtype=float)[rows, None]] * len(part_pieces)
    is_used = np.ones(len(pieces), bool)
    if reject and (within := _within_threshold(pieces, reject)).any():
        is_used = within
    products, drift, samples = np.zeros((len(rows), len(rows))), np.zeros(len(rows)), 0
    for piece, mean in compress(zip(pieces, means, strict=True), is_used):
        x = piece[rows] - mean
        products += x @ x.T
        drift += x.sum(1) ** 2 / x.shape[1]
        samples += x.shape[1]
    return Scatter([ch_names[k] for k in rows], products, drift, samples / sfreq)


class Projection(NamedTuple):
    """``weights`` is (names, channels), with zeros for the channels that are left out."""

    names: list[str]
    weights: np.ndarray

    def apply(self, data: np.ndarray) -> np.ndarray:
        """``(..., channels, times)`` to ``(..., names, times)``, in the same precision."""
        if data.dtype == np.float64:
            return self.weights @ data
        # An amplifier's offset would use up the digits, so it goes round.
        offset = data[..., :1]
        result = self.weights.astype(data.dtype) @ (data - offset)
        result += (self.weights @ offset).astype(data.dtype)
        return result


@functools.lru_cache(maxsize=8)
def _eloreta(field: LeadField, count: int, reg: float | None) -> np.ndarray:
    import torch

    from eegtorch.functional import eloreta_regions

    arrays = field.gain, field.members, field.outward, field.full_gain
    gain, members, outward, full_gain = map(torch.tensor, arrays)
    return eloreta_regions(gain, members, outward, full_gain, count, reg).numpy()


def _lcmv(field: LeadField, scatter: Scatter, count: int, reg: float | None) -> np.ndarray:
    import torch

    from eegtorch.functional import lcmv_regions

    if scatter.seconds < _SECONDS_TO_FIT:
        warn_once(
            f"A beamformer is fitted to less than {_SECONDS_TO_FIT} s of EEG, so its regions are "
            "unreliable. Give more of each subject's at once, or use preprocess.source=eloreta."
        )
    if scatter.drift.sum() > _MOSTLY_DRIFT * scatter.products.trace():
        warn_once(
            "Most of the power that a beamformer is fitted to is slow drift, which blunts it; set "
            "preprocess.fmin=1."
        )
    arrays = field.gain, field.members, field.outward, scatter.products
    gain, members, outward, products = map(torch.tensor, arrays)
    return lcmv_regions(gain, members, outward, products, count, reg).numpy()


def projection(
    settings: Preprocessing,
    ch_names: Sequence[str],
    locations: Mapping[str, np.ndarray],
    sound: Sequence[str],
    scatter: Scatter | None = None,
    subject: str | None = None,
) -> Projection:
    """From ``ch_names``, of which it uses the ``sound`` ones. LCMV needs their ``scatter``."""
    field = lead_field(sound, locations, settings.forward, settings.regions, subject)
    if unplaced := [name for name in sound if name not in field.electrodes]:
        warn_once(f"The head model has no place for {listed(unplaced)}, so regions do without.")
    if len(field.electrodes) < ENOUGH_ELECTRODES:
        warn_once(FEW_ELECTRODES)
    count = settings.components or 1
    names = component_names(field.regions, count)
    if names != list(settings._output_names):
        raise InputError(f"The regions of {subject} are not those of the other subjects.")
    if settings.source == "eloreta":
        filters = _eloreta(field, count, settings.source_reg)
    else:
        assert scatter is not None
        filters = _lcmv(field, scatter.of(field.electrodes), count, settings.source_reg)
    weights = np.zeros((len(names), len(ch_names)))
    weights[:, [ch_names.index(name) for name in field.electrodes]] = filters
    return Projection(names, weights)


def fixed_projection(
    settings: Preprocessing,
    ch_names: Sequence[str],
    locations: Mapping[str, np.ndarray] | None,
    unsound: Sequence[str],
) -> Projection | None:
    """For a signal that is yet to come; None without a ``source``."""
    if not settings.source:
        return None
    if settings.source == "lcmv":
        raise InputError(
            "preprocess.source=lcmv is fitted to a subject's whole recordings, so it cannot run "
            "live or as a fixed step; preprocess.source=eloreta can."
        )
    left_out = find_channels(unsound, ch_names)
    sound = [name for k, name in enumerate(ch_names) if k not in left_out]
    return projection(settings, ch_names, locations or {}, sound)
