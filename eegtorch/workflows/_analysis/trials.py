"""Measures across the trials of a cue: their settings, baselines and equal numbers."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import check_choice, check_count, check_keywords, is_number, positive
from eegtorch._errors import InputError
from eegtorch._settings import either, unused
from eegtorch.data import MAX_SECONDS
from eegtorch.functional import (
    MEASURES,
    TRIAL_MODES,
    Band,
    SharedTransform,
    across_transform,
    find_across,
)
from eegtorch.workflows._analysis.segments import Segments, without_offset

_FAR_FEWER, FEWEST_TRIALS = 0.2, 2
_MOST_KEPT_BYTES = 2**29  # of coefficients


@dataclass(frozen=True, kw_only=True)
class Trials:
    """How to take the measures across trials, which are windows or epochs with one cue.

    Give it as ``trials`` to :func:`connectivity` or :func:`compare`.

    Parameters
    ----------
    mode : {"multitaper", "fourier", "morlet"}
        Slepian tapers, one Hann window a trial, or wavelets. It, ``bandwidth``, ``freqs`` and
        ``n_cycles`` are those of :func:`eegtorch.functional.across_trials`.
    baseline : (float, float), optional
        ``(start, stop)`` in seconds from the cue. Its value is subtracted from that of what
        follows both it and the cue.
    count : int, "equal" or "all"
        Most measures are higher with fewer trials. So they are averaged over sets of this many;
        ``"equal"`` is as many as the rarest cue has, and ``"all"`` makes no sets.
    bandwidth : float, optional
        Of the tapers, in Hz; by default 8 over a trial's seconds.
    freqs : sequence of float, optional
        Of the wavelets, in Hz; by default six an octave within each band.
    n_cycles : float or sequence of float, optional
        Of the wavelets, for all or for each of ``freqs``; by default 7, or as many as half a
        trial holds.
    hop : float
        Seconds between the times at which wavelets measure.
    pairs : sequence of (str, str), optional
        Channel names of the pairs whose spectra or maps :func:`connectivity` keeps; else all.
    seed_channel, seed : str, optional
        A channel's name, for its pairs with all others, instead of ``pairs``. The two are
        names for one setting.

    Notes
    -----
    A wavelet reaches ``n_cycles / (2 * f)`` seconds to each side, so end the baseline that much
    before the cue. In trials of 1 s, the default ``bandwidth`` is wider than the alpha band.

    Examples
    --------
    >>> from eegtorch.data import Windowing, simulators
    >>> from eegtorch.workflows import Trials, connectivity
    >>> recording = simulators.band_noise(channels=3, seconds=20).recording
    >>> trials, cut = Trials(mode="fourier", seed_channel="Fp1"), Windowing(duration=1)
    >>> result = connectivity(recording, bands=["alpha"], windowing=cut, trials=trials)
    >>> result.segments["trials"].tolist()
    [20]
    >>> result.spectra["wpli"].values.shape  # conditions, 8 to 13 Hz, times, pairs
    (1, 6, 1, 2)
    """

    mode: str = "multitaper"
    baseline: Sequence[float] | None = None
    count: int | str = "equal"
    bandwidth: float | None = None
    freqs: Sequence[float] | None = None
    n_cycles: float | Sequence[float] | None = None
    hop: float = 0.05
    pairs: Sequence[Sequence[str]] | None = None
    seed: str | None = None
    seed_channel: str | None = None

    def __post_init__(self) -> None:
        channel = either("trials.seed_channel", self.seed_channel, "trials.seed", self.seed)
        object.__setattr__(self, "seed", channel)
        check_choice("trials.mode", self.mode, TRIAL_MODES)
        positive("trials.hop", self.hop or 0, "seconds", MAX_SECONDS)
        if isinstance(self.count, str):
            check_choice("trials.count (or give a number)", self.count, ["equal", "all"])
        else:
            check_count("trials.count", self.count, FEWEST_TRIALS)
        if (span := self.baseline) is not None:
            is_pair = isinstance(span, Sequence) and len(span) == 2 and all(map(is_number, span))
            if not is_pair or span[0] >= span[1]:
                raise InputError(
                    f"trials.baseline must be [start,stop] in seconds from the cue, not {span!r}."
                )
        if self.pairs is not None and self.seed is not None:
            raise InputError("Give trials.pairs or trials.seed_channel, not both.")

    def _described(self) -> dict[str, Any]:
        settings = asdict(self) | {"seed": None, "seed_channel": self.seed}
        return settings if self.mode == "morlet" else settings | {"hop": None}

    def _usable(self, counts: Sequence[int]) -> list[bool]:
        """One scrap of a cue would set the number for all."""
        least = {"all": 0, "equal": _FAR_FEWER * np.median(counts)}.get(str(self.count), self.count)
        return [count >= max(float(least), FEWEST_TRIALS) for count in counts]

    def _size(self, available: int, counts: Sequence[int]) -> int:
        """Of the sets for the ``available`` trials, beside others of these ``counts``."""
        return int({"all": available, "equal": min(counts)}.get(str(self.count), self.count))


def as_trials(
    given: Trials | Mapping[str, Any] | str | None,
    measures: Sequence[str],
    options: Mapping[str, Any],
) -> Trials | None:
    """The settings, or a mode alone, once the measures are known to allow them."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        check_keywords("trials.", given, Trials)
        given = Trials(**given)
    trials = given if isinstance(given, Trials) else Trials(mode=given)
    if trials.mode != "morlet":
        unused("only wavelets measure at several times", "trials.hop")
    if not (taken := [name for name in measures if MEASURES[name].is_matrix]):
        raise InputError("trials= needs a measure of pairs or groups, such as wpli.")
    others = {key for name in measures if name not in taken for key in MEASURES[name].options}
    for name in taken:
        find_across(
            name, trials.mode, [k for k in MEASURES[name].taken(options) if k not in others]
        )
    return trials


def check_enough(segments: Segments, name: str) -> None:
    if len(segments.data) == 1 and not any(segments.cues):
        raise InputError(
            f"trials= needs several, but {name} is one segment. Cut it with windows.duration and, "
            "for trials by cue, windows.cues."
        )


class TrialSets:
    """The trials of one cue in sets of ``size``. Each trial is in one set, or in two.

    They are transformed once, for all measures, sets and orders.
    """

    def __init__(
        self,
        trials: Trials,
        segments: Segments,
        size: int,
        bands: Sequence[Band],
        device: torch.device,
    ) -> None:
        self.trials, self.size, self._sfreq, self._bands = trials, size, segments.sfreq, bands
        total, self._length = len(segments.data), segments.data.shape[-1]
        self.overlap = segments.overlap
        # At random, as every other trial would be a set with a rhythm of its own.
        order = np.random.default_rng(0).permutation(total)
        self._sets = torch.from_numpy(np.resize(order, (math.ceil(total / size), size))).to(device)
        self._hop = max(round(trials.hop * self._sfreq), 1)
        self._offset, self._spans = segments.offset, self._baseline_and_rest(segments.offset)
        self._parts = self._transforms(torch.from_numpy(without_offset(segments.data)).to(device))
        self._wide = None
        if segments.minor is not None:
            self._wide = TrialSets(trials, segments.wide, size, bands, device)

    @property
    def wide(self) -> "TrialSets":
        """Those of ``Segments.wide``."""
        return self._wide or self

    def _transforms(self, x: Tensor) -> list[SharedTransform]:
        """Of the whole trials or, for tapers with a baseline, of that and then of each piece."""
        trials, parts = self.trials, [x]
        how = {key: getattr(trials, key) for key in ("mode", "bandwidth", "freqs", "n_cycles")}
        how["hop"] = self._hop if trials.mode == "morlet" else 1
        if self._spans and trials.mode != "morlet":
            # Pieces as long as the baseline have its frequencies, and its bias.
            baseline, rest = (x[..., span] for span in self._spans)
            parts = [baseline, *rest.unfold(-1, baseline.shape[-1], baseline.shape[-1]).unbind(-2)]
        room = _MOST_KEPT_BYTES // len(parts)
        return [SharedTransform(part, self._sfreq, self._bands, room, **how) for part in parts]

    def reordered(self, orders: Tensor) -> "TrialSets":
        """With each channel's trials in the order that ``(trials, channels)`` has for it."""
        other = copy(self)
        other._sets = orders.to(self._sets.device)[self._sets]
        return other

    def of_signal(self, x: Tensor) -> "TrialSets":
        """The same sets of other samples, which need a transform of their own."""
        other = copy(self)
        other._parts = self._transforms(x)
        return other

    def _baseline_and_rest(self, offset: float) -> tuple[slice, slice] | None:
        if self.trials.baseline is None:
            return None
        start, stop = self.trials.baseline
        first, last, after = (
            round((t - offset) * self._sfreq) for t in (start, stop, max(stop, 0))
        )
        is_morlet = self.trials.mode == "morlet"
        needed = self._hop if is_morlet else last - first
        if (
            first < 0
            or last - first < max(self._hop * is_morlet, 2)
            or after + needed > self._length
        ):
            raise InputError(
                f"trials.baseline={[start, stop]} must lie within the trials, which run from "
                f"{offset:g} to {offset + self._length / self._sfreq:g} s, and leave "
                f"{'some' if is_morlet else 'as much'} of them after it and the cue. To start "
                "before the cue, make windows.offset negative."
            )
        return slice(first, last), slice(after, None)

    @property
    def times(self) -> np.ndarray:
        """In seconds from the cue. Tapers give one value for the whole trial, at no time."""
        steps = np.arange(0, self._length, self._hop) / self._sfreq
        return self._offset + steps if self.trials.mode == "morlet" else np.array([np.nan])

    @property
    def frequencies(self) -> np.ndarray:
        return np.array(self._parts[0].hz)

    def _at_steps(self, span: slice) -> slice:
        return slice(*(None if k is None else -(-k // self._hop) for k in (span.start, span.stop)))

    def by_time(self, name: str, options: Mapping[str, Any], **how: Any) -> Tensor:
        """What ``across_trials`` gives for these sets, with an axis of the ``times``."""
        is_morlet = self.trials.mode == "morlet"
        taken = {
            k: v for k, v in options.items() if k in find_across(name, self.trials.mode).options
        }

        def mean(parts: Sequence[SharedTransform]) -> Tensor:
            sets = (part.chosen(rows) for part in parts for rows in self._sets)
            each = (across_transform(one, name, taken, by_time=is_morlet, **how) for one in sets)
            values = reduce(torch.add, each) / (len(parts) * len(self._sets))
            return values if is_morlet else values[:, None]

        if self._spans is None:
            return mean(self._parts)
        if is_morlet:
            values = mean(self._parts)
            before = values[:, self._at_steps(self._spans[0])].mean(1, keepdim=True)
        else:
            values, before = mean(self._parts[1:]), mean(self._parts[:1])
        return values - before + MEASURES[name].neutral

    def matrices(self, name: str, options: Mapping[str, Any]) -> np.ndarray:
        """(bands, channels, channels), as the mean over the time that is not the baseline's."""
        values = self.by_time(name, options)
        if self._spans and self.trials.mode == "morlet":
            values = values[:, self._at_steps(self._spans[1])]
        return values.mean(1).cpu().numpy()
