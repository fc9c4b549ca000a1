"""The account of signal quality that opens each analysis, and the measures' noise floors."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegtorch._wording import counted, listed
from eegtorch.data import Entry, Preprocessing, Quality, Windows, quality_of
from eegtorch.functional import MEASURES, Band
from eegtorch.workflows._analysis.segments import is_flat
from eegtorch.workflows._analysis.trials import TrialSets
from eegtorch.workflows._shared.notes import Notes
from eegtorch.workflows._shared.quality import flaw_cells, quality_row, quality_table, spoilt_count

QUALITY_TABLES = ("quality", "noise_floor")
FLOOR_COLUMNS = ["measure", "band", "seconds", "mean", "q95"]
NOT_COMPARED = "its label, condition or subject is not in the comparison"
_MOST_NAMED = 8
_MEND = "preprocess.interpolate=true replaces them"
_WARNINGS = {
    "marked_bad": f"Channels marked bad are left out; {_MEND}",
    "dropouts": "These channels are flat for part of the time, and are left out only of the "
    "windows in which they are flat throughout",
    "noisy": f"These channels are far larger than the rest, or correlate with no other; {_MEND}",
    "bridged": "These electrodes seem bridged, so their coupling is not the brain's",
}
_OTHER_LENGTH = 1.5
FLOOR_QUANTILES = np.linspace(0.005, 0.995, 100)  # They stand for all of a recording's values.


class _Floor(NamedTuple):
    side: str
    seconds: float
    mean: float
    quantiles: np.ndarray


_Key = tuple[str, str, str | None, str | None, float | None, float | None]


def _key(entry: Entry) -> _Key:
    """The same before and after its file is read, and in any process."""
    return entry.name, entry.subject, entry.label, entry.condition, entry.start, entry.stop


class QualityAccount:
    """Looks at each recording as it was made. ``flat`` says what becomes of flat channels."""

    def __init__(self, steps: Preprocessing, bands: Sequence[Band], flat: str) -> None:
        self._steps, self._bands, self._flat = steps, bands, flat
        self._by_entry: dict[_Key, tuple[Quality, float]] = {}
        self._excluded: dict[_Key, str] = {}
        self._measured_references: list[str] = []
        self.rates: set[float] = set()
        self.amplitudes: set[Band] = set()  # of phase-amplitude coupling

    def add(self, entry: Entry, segments: Windows | None = None) -> list[str]:
        """Returns the channels to leave out."""
        quality, lost = quality_of(entry, self._steps)
        if segments is not None:
            self.rates.add(segments.sfreq)
            dropped = spoilt_count(segments.dropped)
            lost = max(lost, dropped / (dropped + len(segments.data)))
            flat = np.array(segments.ch_names)[is_flat(segments).all(0)].tolist()
            quality = replace(quality, flat=list(dict.fromkeys([*quality.flat, *flat])))
            named = self._steps._reference_electrodes
            self._measured_references = [name for name in named if name in segments.ch_names]
        self._by_entry[_key(entry)] = quality, lost
        return [] if self._steps.interpolate else quality.marked

    def add_unusable(self, entry: Entry, reason: str) -> None:
        """One of whose signal nothing is left. Its flaws may tell why."""
        self._by_entry[_key(entry)] = quality_of(entry, self._steps)[0], 1.0
        self.exclude(entry, reason)

    def exclude(self, entry: Entry, reason: str) -> None:
        self._excluded.setdefault(_key(entry), reason)

    def exclusions(self) -> str:
        """For an error, where too little is left; nothing if none is excluded."""
        if not self._excluded:
            return ""
        (name, *_), reason = next(iter(self._excluded.items()))
        if len(self._excluded) == 1:
            return f"{name} is left out: {reason}."
        return f"{counted(len(self._excluded), 'recording')} are left out, first {name}: {reason}."

    def extend(self, other: "QualityAccount") -> None:
        self._by_entry |= other._by_entry
        self._excluded |= other._excluded
        self._measured_references = self._measured_references or other._measured_references
        self.rates |= other.rates
        self.amplitudes |= other.amplitudes

    def table(self, entries: Sequence[Entry], unreadable: Mapping[str, str]) -> pd.DataFrame:
        """``unreadable`` has the error for each file that could not be looked at."""
        rows = []
        for entry in entries:
            quality, lost = self._by_entry.get(key := _key(entry), (Quality(), np.nan))
            excluded = unreadable.get(entry.name) or self._excluded.get(key, "")
            if not excluded and key not in self._by_entry:
                excluded = NOT_COMPARED
            rows.append(quality_row(entry, lost, excluded) | flaw_cells(quality))
        return quality_table(entries, rows).assign(skew_removed=bool(self._steps.skew))

    def warn(self, notes: Notes) -> None:
        used = {
            key: quality
            for key, (quality, _) in self._by_entry.items()
            if key not in self._excluded
        }
        if not used:
            return
        table, steps = pd.DataFrame(map(flaw_cells, used.values())), self._steps
        files = pd.Series([Path(name).name for name, *_ in used])

        def name(text: str, places: Sequence[str]) -> None:
            if places:
                notes.add(f"{text}: {listed(list(dict.fromkeys(places)), _MOST_NAMED)}.")

        for column, text in {"flat": self._flat, **_WARNINGS}.items():
            if steps.interpolate and column in ("flat", "marked_bad", "noisy"):
                text = "Bad channels are interpolated, so their coupling is their neighbours'"
            cells = zip(table[column], files, strict=True)
            name(
                text,
                [f"{c} in {file}" for channels, file in cells for c in channels.split("; ") if c],
            )
        name(
            "These reference electrodes are measured too, though they hold no signal of their own; "
            "preprocess.channels can leave them out",
            self._measured_references,
        )
        for hz, rows in table.groupby("mains_hz").groups.items():
            reached = [band.name for band in self._bands if band.fmin - 1 <= hz <= band.fmax + 1]
            if reached and steps.notch != hz:
                text = f"The mains at {hz:g} Hz couples all channels in {', '.join(reached)}"
                name(
                    f"{text}. preprocess.notch={hz:g} removes it. It shows in", files[rows].tolist()
                )
            harmonics = hz * np.arange(1, 11)
            if steps.notch != hz and any(
                ((band.fmin - 1 <= harmonics) & (harmonics <= band.fmax + 1)).any()
                for band in self.amplitudes
            ):
                name(
                    f"The mains at {hz:g} Hz is in the amplitude's band, where it hides coupling. "
                    f"preprocess.notch={hz:g} removes it. It shows in",
                    files[rows].tolist(),
                )
        if not steps.skew:
            name(
                "Sampling skew, or delays between channels: they seem sampled up to "
                f"{table['skew_ms'].max():.2g} ms apart, which lagged measures take for coupling, "
                "most of all in beta and gamma. preprocess.skew=auto removes it. It shows in",
                files[table["skew_ms"].notna()].tolist(),
            )


class NoiseFloors:
    """What each pairwise measure gives for unrelated channels, in segments of each length.

    Every recording counts once, with its own signals.
    """

    def __init__(self, measures: Sequence[str], bands: Sequence[Band]) -> None:
        self.measures = list(measures)
        self._bands = bands
        self._floors = defaultdict[tuple[int, str, str], list[_Floor]](list)

    def add(
        self,
        draws: Sequence[Mapping[str, np.ndarray]],
        segments: Windows,
        sets: TrialSets | None,
        side: str = "",
    ) -> None:
        """``draws`` are matrices by chance. Across trials, the length is that of a set."""
        seconds = segments.duration * (sets.size if sets else 1)
        length = sets.size if sets else round(math.log(seconds, _OTHER_LENGTH))
        live = np.flatnonzero(~is_flat(segments).any(0))
        for name in self.measures if len(live) > 1 else ():
            measure = MEASURES[name]
            a, b = (live[ends] for ends in measure.places(len(live)))
            sizes = measure.coupling(np.concatenate([draw[name][..., a, b] for draw in draws]))
            for k, band in enumerate(measure.band_names(self._bands)):
                if len(finite := sizes[:, k][~np.isnan(sizes[:, k])]):
                    floor = _Floor(
                        side, seconds, finite.mean(), np.quantile(finite, FLOOR_QUANTILES)
                    )
                    self._floors[length, name, band].append(floor)

    def extend(self, other: "NoiseFloors") -> None:
        for key, floors in other._floors.items():
            self._floors[key] += floors

    def table(self, sides: Sequence[str] = ()) -> pd.DataFrame:
        """The columns that end in a, b and so on are those of the ``sides``."""
        rows = []
        ends = {"": None} | {f"_{c}": s for c, s in zip(ascii_lowercase, sides, strict=False)}
        for (_, name, band), floors in sorted(self._floors.items(), key=lambda item: item[0][0]):
            row = {"measure": name, "band": band, "seconds": np.mean([f.seconds for f in floors])}
            for end, side in ends.items():
                if chosen := [floor for floor in floors if side in (None, floor.side)]:
                    row[f"mean{end}"] = np.mean([floor.mean for floor in chosen])
                    row[f"q95{end}"] = np.quantile([floor.quantiles for floor in chosen], 0.95)
            rows.append(row)
        by_side = [f"{key}{end}" for end in ends if end for key in ("mean", "q95")]
        return pd.DataFrame(rows, columns=[*FLOOR_COLUMNS, *by_side])
