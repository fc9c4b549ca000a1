"""Connectivity over time: time courses, window widths and event-locked averages."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from eegtorch._arrays import mean_of_known
from eegtorch._channels import find_pairs
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._settings import tracked, unused
from eegtorch.data import Entry, Preprocessing, Reading, natural_key
from eegtorch.functional import MEASURES, Bands
from eegtorch.nn import DynamicConnectivity
from eegtorch.report import DynamicResult, TimeCourses, write_dynamic_report
from eegtorch.workflows._analysis.dynamic.courses import CourseFloor, Courses, courses_of
from eegtorch.workflows._analysis.dynamic.event_locked import EventAverager, Events, Locked
from eegtorch.workflows._analysis.preparation import Analysis, quality_account, write_tables
from eegtorch.workflows._shared.inputs import Group
from eegtorch.workflows._shared.progress import progress_bar
from eegtorch.workflows._shared.regions import LEAKAGE, misled_by_leakage

_PRODUCTS = ("courses", "pairs.csv", "event_locked.npz", "event_locked.csv")


def _unused(reason: str, *names: str) -> None:
    """The command has these settings in a group."""
    unused(reason, *names, *(f"dynamic.{name}" for name in names))


def _joined(parts: Sequence[Courses]) -> Courses:
    times, value, width = (np.concatenate([part[k] for part in parts], -1) for k in range(3))
    return Courses(times, value, width, [event for part in parts for event in part.events])


def _pair_table(entry: Entry, courses: Courses, axes: dict[str, Any]) -> pd.DataFrame:
    bands, pairs = axes["bands"], axes["pairs"]
    about = {"subject": entry.subject, "label": entry.label, "condition": entry.condition}
    columns = {
        "onset": courses.times[0],
        "band": np.repeat(bands, len(pairs)),
        "channel_a": np.tile(pairs[:, 0], len(bands)),
        "channel_b": np.tile(pairs[:, 1], len(bands)),
        "mean": courses.value.mean(-1).ravel(),
        "sd": courses.value.std(-1).ravel(),
        "mean_width": courses.width.mean(-1).ravel(),
    }
    return pd.DataFrame({"file": entry.name, **about, **columns})


def _save_courses(
    folder: Path, number: int, entry: Entry, courses: Courses, axes: dict[str, Any]
) -> str:
    """Numbered, because one file may be listed twice and two folders may hold the same name."""
    stem = re.sub(r"[^\w-]+", "_", Path(entry.name).stem)[:60]
    name = f"courses/{number:03}_{stem}.npz"
    (folder / "courses").mkdir(exist_ok=True)
    np.savez(folder / name, value=courses.value, width=courses.width, times=courses.times, **axes)
    return name


def _save_locked(
    folder: Path, locked: dict[str, Locked], lags: np.ndarray, axes: dict[str, Any]
) -> None:
    fields = {
        key: np.array([getattr(one, key) for one in locked.values()]) for key in Locked._fields
    }
    arrays: dict[str, Any] = {key: fields[key] for key in ("value", "width", "trials", "subjects")}
    np.savez(folder / "event_locked.npz", conditions=list(locked), times=lags, **arrays, **axes)
    levels = {"condition": list(locked), "band": axes["bands"], "time": lags.round(9)}
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    for key in ("value", "width"):
        table[key] = mean_of_known(np.moveaxis(fields[key], 2, 0)).ravel()
        table[f"{key}_error"] = fields[f"{key}_error"].ravel()
    write_csv(table, folder / "event_locked.csv")


@tracked
def dynamic_connectivity(
    source: Any,
    out: str | Path,
    *,
    method: str = "rici",
    measure: str = "im_cpcc",
    bands: Bands = "default",
    window: float | None = None,
    max_window: float | None = None,
    hop: float | None = 0.1,
    gamma: float = 1.96,
    rc: float = 0.8,
    effective_samples: bool = False,
    pairs: Sequence[Sequence[str]] | None = None,
    events: Events = None,
    tmin: float = -1.0,
    tmax: float = 4.0,
    preprocessing: Group[Preprocessing] = None,
    reading: Group[Reading] = None,
    save_courses: bool = True,
    device: str | torch.device = "cpu",
    overwrite: bool = False,
) -> TimeCourses:
    """Write connectivity as time courses, with event-locked averages and a report.

    No window crosses a gap, padding or a BAD annotation. Trials are averaged within each subject
    first.

    Parameters
    ----------
    source : path, Corpus, Recording, MNE Raw or Epochs, list or mapping
        As in :func:`connectivity`.
    out : str or Path
        The folder for ``report.html``, ``courses/``, ``pairs.csv``, the tables of quality and, if
        there are events, ``event_locked.npz`` and ``event_locked.csv``.
    method : {"rici", "sliding", "sstd"}
        Windows that grow while their confidence intervals agree, of a fixed width, or as long as
        the signal's own period, which needs the ``emd`` extra. The settings from here to
        ``effective_samples`` are those of :class:`eegtorch.nn.DynamicConnectivity`.
    measure : str
        ``"im_cpcc"`` or ``"abs_cpcc"``; without RICI also ``"plv"``, ``"pli"``, ``"soft_pli"`` or
        ``"wpli"``.
    bands : str or sequence
        As in :func:`connectivity`.
    window : float, optional
        The seconds of the sliding window, or of the one that RICI grows from; by default one
        period of each band's lowest frequency.
    max_window : float, optional
        The most seconds for RICI and SSTD; by default 2, or four times ``window`` if that is more.
    hop : float or None
        The seconds between the steps of a course; ``None`` for one sample.
    gamma : float
        RICI's interval for ``m`` samples of circular spread ``s`` is ``± gamma * s / sqrt(m)``.
    rc : float
        RICI stops before the part common to all its intervals falls below this fraction of the
        latest.
    effective_samples : bool
        Let RICI count only a band's independent samples, and grow from two of them.
    pairs : sequence of (str, str), optional
        Channel names; by default all pairs.
    events : sequence of str or mapping, optional
        The annotation names to average around, or a mapping from them to conditions. By default
        they are the corpus's cues, or else the first 24 kinds of annotation.
    tmin, tmax : float
        The span of the averages, in seconds from the event.
    preprocessing : Preprocessing or mapping, optional
        Its steps up to the reference apply.
    reading : Reading or mapping, optional
        As in :func:`connectivity`.
    save_courses : bool
        Whether to write ``courses/``, the largest output: an .npz file for each recording, with
        ``value`` and ``width`` in seconds as ``(bands, pairs, times)``, and ``times``.
    device, overwrite
        As in :func:`connectivity`.

    Returns
    -------
    TimeCourses
        The path of ``report.html``, which also opens and plots the results.

    Notes
    -----
    Unrelated channels score well above 0 in a short window, so compare times and conditions at
    like widths. Windows and the band-pass look ahead, so a change can show before its cause.

    References
    ----------
    Šverko et al. 2022b (RICI)

    Examples
    --------
    The true imCPCC is 1, then 0, then 1, for 4 s each:

    >>> import numpy as np
    >>> from eegtorch.data.simulators import switching_sines
    >>> from eegtorch.workflows import dynamic_connectivity
    >>> recording = switching_sines().recording
    >>> how = {"method": "sliding", "window": 1, "hop": 0.5, "bands": ["alpha"], "events": []}
    >>> report = dynamic_connectivity(recording, "out", **how)
    >>> with np.load(report.parent / "courses/001_switching_sines.npz") as saved:
    ...     print(saved["times"][4::8], saved["value"][0, 0, 4::8].round(1))
    [ 2.  6. 10.] [1. 0. 1.]
    """
    if measure == "cpcc":
        raise InputError("The dynamic mode needs a real measure; use abs_cpcc or im_cpcc.")
    analysis = Analysis(
        source,
        out,
        _PRODUCTS,
        preprocessing=preprocessing,
        reading=reading,
        device=device,
        overwrite=overwrite,
    )
    analysis.use_regions([], {})
    corpus, notes = analysis.corpus, analysis.notes
    steps = analysis.steps = analysis.settled_steps()
    if steps.reject or steps.baseline:
        notes.add("preprocess.reject and baseline act on windows; the dynamic mode skips them.")
    if any(entry.reading.peripheral for entry in corpus.entries):
        notes.add("The dynamic mode measures the EEG alone, and skips read.peripheral.")
    ch_names, sfreq = list(steps._output_names), float(steps.sfreq or 0)
    index = list(dict.fromkeys(find_pairs("dynamic.pairs", pairs, ch_names)))
    rule: dict[str, Any] = {
        "method": method,
        "window": window,
        "max_window": max_window,
        "hop": hop,
    }
    if method == "rici":
        rule |= {"gamma": gamma, "rc": rc, "effective_samples": effective_samples}
    else:
        _unused("only RICI has a stopping rule", "gamma", "rc", "effective_samples")
    layer = DynamicConnectivity(measure, sfreq, bands, pairs=index, **rule)
    if steps.source:
        notes.name(f"{LEAKAGE}. This concerns", misled_by_leakage([measure], {}))
    averager = EventAverager(events, tmin, tmax, layer.hop_samples / sfreq, notes)
    axes = {
        "measure": measure,
        "bands": [band.name for band in layer.bands],
        "pairs": np.array(ch_names)[np.array(index)],
    }
    entries = sorted(corpus.entries, key=lambda entry: natural_key(entry.subject))
    account = quality_account(steps, layer.bands)
    floor = CourseFloor(measure, layer, index)
    tables, example = list[pd.DataFrame](), None
    with (
        analysis.published(bands=layer.bands) as staging,
        progress_bar("Time courses", len(entries)) as advance,
    ):
        for number, entry in enumerate(map(analysis.loaded, entries), 1):
            if entry is None:
                advance()
                continue
            parts = courses_of(entry, steps, layer, floor, notes, analysis.device)
            advance()
            if not parts:
                account.add_unusable(entry, "no good stretch is long enough")
                continue
            parts = [averager.named_for_cues(part, entry) for part in parts]
            bad = np.isin(axes["pairs"], account.add(entry)).any(1)
            for part in parts:
                part.value[:, bad] = np.nan
                averager.add(entry, part)
            courses = _joined(parts)
            tables.append(_pair_table(entry, courses, axes))
            if save_courses:
                tables[-1]["courses"] = _save_courses(staging, number, entry, courses, axes)
            if example is None:
                longest = max(parts, key=lambda part: len(part.times))
                names = averager.names_of(longest, entry)
                named = [(*event[:2], names[event[2]]) for event in longest.events]
                shown = [(onset, length, name) for onset, length, name in named if name]
                example = Path(entry.name).name, longest._replace(events=shown)
        analysis.check_any_read()
        if example is None:
            raise InputError(
                f"{notes[-1]} Nothing is left; lower dynamic.window or choose higher, wider bands."
            )
        table, locked = pd.concat(tables, ignore_index=True), averager.averages()
        account.warn(notes)
        tables_about: dict[str, Any] = {
            "quality": analysis.quality(account),
            "noise_floor": floor.table(),
        }
        write_tables(staging, {"pairs": table, **tables_about})
        if locked:
            _save_locked(staging, locked, averager.lags, axes)
        else:
            _unused("there is no event to average around", "tmin", "tmax")
        result = DynamicResult(
            title=corpus.name,
            simulated=corpus.simulated,
            label=MEASURES[measure].label,
            method=method,
            bands=layer.bands,
            limits=np.array(layer.limits) / sfreq,
            ch_names=ch_names,
            positions=analysis.positions(ch_names) if locked else None,
            pairs=index,
            example=example,
            table=table,
            lags=averager.lags,
            locked=locked,
            notes=notes,
            **tables_about,
            settings={"dynamic": {"measure": measure, **rule}, "preprocess": asdict(steps)},
        )
        write_dynamic_report(result, staging / "report.html")
        facts = {"pairs": len(index), "widths": result.limits.tolist(), "conditions": list(locked)}
        analysis.keep(account, ch_names, None, {}, **facts)
    return TimeCourses(Path(out).expanduser() / "report.html")
