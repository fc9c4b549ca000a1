"""What :func:`clean` does with one file, whichever process does it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eegtorch._channels import find_channels
from eegtorch._errors import InputError
from eegtorch._wording import collected, one_line
from eegtorch.data import (
    BAD_AMPLITUDE,
    BAD_MUSCLE,
    ChannelMap,
    Cleaned,
    Cleaning,
    Preprocessing,
    Recording,
    clean_recording,
    find_flaws,
    good_stretches,
    runs,
    sample_range,
)
from eegtorch.report import Audit
from eegtorch.workflows._cleaning.fif import write_fif
from eegtorch.workflows._cleaning.jobs import Job, Store
from eegtorch.workflows._shared.notes import Notes
from eegtorch.workflows._shared.quality import flaw_cells

_SPECTRUM_SECONDS, _HIGHEST_HZ = 2.0, 100.0


def _plain(values: Any) -> Any:
    """For JSON, which has no NaN; to four digits."""
    if np.ndim(values):
        return [_plain(value) for value in values]
    return float(f"{values:.4g}") if np.isfinite(values) else None


def _spectrum(parts: Sequence[np.ndarray], sfreq: float) -> list[float]:
    """The channels' mean power in µV²/Hz, from 0.5 Hz in steps of that."""
    from scipy import signal

    size = round(_SPECTRUM_SECONDS * sfreq)
    length = min(size, max((part.shape[1] for part in parts), default=0))
    parts = [part for part in parts if part.shape[1] >= max(length, 2)]
    if not parts:
        return []
    each = [
        np.nanmean([signal.welch(1e6 * row, sfreq, nperseg=length, nfft=size)[1] for row in x], 0)
        for x in parts
    ]
    power = np.average(each, 0, [part.shape[1] for part in parts])
    hz = np.arange(1, _SPECTRUM_SECONDS * min(sfreq / 2, _HIGHEST_HZ)) / _SPECTRUM_SECONDS
    return _plain(np.interp(hz, np.fft.rfftfreq(size, 1 / sfreq), power))


def _losses(
    cleaned: Recording, cues: Sequence[str]
) -> tuple[dict[str, list[list[float]]], list[tuple[int, int]]]:
    """The seconds that later commands will pass over, by reason, and the samples that are left."""
    n_times, sfreq = cleaned.data.shape[1], cleaned.sfreq
    flaws = find_flaws(cleaned, range(len(cleaned.data)), 0, n_times, cues)
    reasons = np.zeros(n_times, np.int8)
    for flaw in flaws:
        reasons[flaw.start : flaw.stop] = 1
    codes = {BAD_AMPLITUDE: 2, BAD_MUSCLE: 3}
    for onset, duration, name in cleaned.events:
        if name in codes:
            reasons[round(onset * sfreq) : round((onset + duration) * sfreq)] = codes[name]
    names = enumerate(("before", "amplitude", "muscle"), 1)
    losses = {name: (runs(reasons == code) / sfreq).tolist() for code, name in names}
    return losses, good_stretches(flaws, 0, n_times)


def _points(recording: Recording, names: Sequence[str]) -> np.ndarray:
    with collected():
        channels = ChannelMap(Preprocessing(), recording.ch_names, "", recording.locations)
    return channels.points(names)


def _audit(original: Recording, done: Cleaned, cues: Sequence[str]) -> Audit:
    cleaned, components = done.recording, done.components
    losses, left = _losses(cleaned, cues)
    indices = find_channels(cleaned.ch_names, original.ch_names)
    rows = [k for k in indices if k is not None]
    filled = [name for name, k in zip(cleaned.ch_names, indices, strict=True) if k is None]
    cells = flaw_cells(done.quality)
    return Audit(
        source=original.name,
        seconds=cleaned.duration,
        channels=len(cleaned.ch_names),
        flaws={key: cell if isinstance(cell, str) else _plain(cell) for key, cell in cells.items()},
        notch=done.notch,
        interpolated=[*done.interpolated, *filled],
        left_bad=[name for name in cleaned.ch_names if name in cleaned.bads],
        components=components.total if components else None,
        variance=_plain(components.variance) if components else [],
        maps=_plain(1e6 * components.maps.T) if components else [],
        map_channels=done.decomposed if components else [],
        map_positions=_plain(_points(original, done.decomposed)) if components else [],
        threshold=done.threshold,
        typical=done.typical,
        losses=losses,
        before=_spectrum([original.data[rows, a:b] for a, b in done.fitted], original.sfreq),
        after=_spectrum([cleaned.data[:, a:b] for a, b in left], cleaned.sfreq),
        skipped=done.skipped,
    )


@dataclass(frozen=True)
class Cleaner:
    how: Cleaning
    store: Store

    def clean(self, job: Job, notes: Notes) -> tuple[str, str]:
        """Leaves the result in the store. Returns the job's key, and its error if it has one."""
        try:
            self._clean(job, notes)
        except InputError as error:
            named = "" if job.first.name in str(error) else f" {job.first.name}"
            notes.add(f"Excluded{named}: {error}")
            return job.key, one_line(error)
        return job.key, ""

    def _clean(self, job: Job, notes: Notes) -> None:
        original = replace(job.first.read(), name=job.first.name)
        if original.metadata:
            notes.add("The cleaned files keep the epochs' events, but not their metadata.")
        firsts, lasts = zip(*(sample_range(e, original) for e in job.entries.values()), strict=True)
        done = clean_recording(original, self.how, (min(firsts), max(lasts)), job.cues)
        points = _points(original, done.recording.ch_names)
        is_laplacian = self.how.steps.reference == "laplacian"
        with self.store.writing(job) as folder:
            write_fif(done.recording, points, is_laplacian, folder / job.file)
            self.store.note(job, _audit(original, done, job.cues), folder)
