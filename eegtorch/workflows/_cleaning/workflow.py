"""Clean raw recordings once, for all later analyses."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch import __version__
from eegtorch._checks import as_list, check_number, check_switch
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._settings import is_given, tracked, unused
from eegtorch._wording import LOG, counted, listed
from eegtorch.data import Cleaning, Corpus, Preprocessing, Reading, manifest_in, with_known_skew
from eegtorch.report import Audit, write_cleaning_report
from eegtorch.workflows._cleaning.groups import groupings_of, warn_of_differences
from eegtorch.workflows._cleaning.jobs import CLEANED, Job, Store, plan_jobs
from eegtorch.workflows._cleaning.tables import (
    cleaned_row,
    column_titles,
    cues_cell,
    failed_row,
    manifest_of,
    with_whole_numbers,
)
from eegtorch.workflows._cleaning.worker import Cleaner
from eegtorch.workflows._shared.crew import Crew
from eegtorch.workflows._shared.inputs import (
    Group,
    as_group,
    corpus_of,
    fingerprints,
    names_a_data_set,
)
from eegtorch.workflows._shared.notes import Notes
from eegtorch.workflows._shared.output import QUALITY, Output
from eegtorch.workflows._shared.quality import quality_table, what_was_analysed
from eegtorch.workflows._shared.rounds import Task
from eegtorch.workflows._shared.slurm import was_requeued

_MANIFEST = "manifest.csv"
_PRODUCTS = (_MANIFEST, QUALITY, "report.html", CLEANED)
_USUAL_STEPS = {"notch": "auto", "fmin": 0.5, "ica": "eyes", "interpolate": True, "reject": "auto"}
_STEP_NAMES = {
    "ica": "ICA",
    "interpolate": "Interpolation",
    "muscle": "The search for muscle bursts",
}
_MUCH_SIGNAL, _MANY_CHANNELS, _MOST_NAMED = 0.5, 0.2, 8
_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 0.25, 60.0
_BYTES_A_PROCESS, _BYTES_A_SAMPLE = 2**28, 96
_WORK_A_SAMPLE = 8  # times that of measuring it, which is what the crew counts in


def _cleaning(given: Group[Preprocessing], muscle: bool, segment: float) -> Cleaning:
    check_switch("muscle", muscle)
    check_number("segment", segment, _SHORTEST_SEGMENT, _LONGEST_SEGMENT)
    finds_mains, optional = False, tuple[str, ...]()
    if isinstance(given, Mapping | None):
        given = {**_USUAL_STEPS, **(given or {})}
        if finds_mains := given["notch"] == "auto":
            given["notch"] = None
        optional = tuple(key for key in ("ica", "interpolate") if not is_given(f"preprocess.{key}"))
    steps = as_group("preprocess", Preprocessing, given)
    if steps.source:
        raise InputError(
            "clean writes electrodes, not regions. Leave preprocess.source out, and give it to "
            "the command that reads the cleaned files."
        )
    unused("the files are not cut into windows", "preprocess.baseline")
    if not steps.channels:
        unused("each file keeps its own, without preprocess.channels", "preprocess.fill_missing")
    if not (steps.reject or muscle):
        unused("no segment is judged", "segment")
    return Cleaning(
        steps=replace(steps, baseline=False),
        finds_mains=finds_mains,
        muscle=muscle,
        segment=float(segment),
        optional=optional,
    )


def _named_paths(source: Any) -> list[Path]:
    items = as_list(source.get("root") if names_a_data_set(source) else source)
    return [Path(item).expanduser() for item in items if isinstance(item, str | Path)]


def _tables_of(source: Any, corpus: Corpus) -> list[Path]:
    """The user's manifests, and any participants.tsv."""
    recordings, tables = {entry.source for entry in corpus.entries}, list[Path | None]()
    for path in _named_paths(source):
        tables += [manifest_in(path), path / "participants.tsv"] if path.is_dir() else [path]
    return [path for path in tables if path and path.is_file() and path not in recordings]


def _originals(source: Any, reading: Group[Reading], out: Path) -> Corpus:
    """The input, which must lie apart from all that the run replaces."""
    corpus, out = corpus_of(source, reading, metadata=True), out.resolve()
    if any(entry.trial_labels for entry in corpus.entries):
        raise InputError(
            "(X, y, groups) is for training. To clean, give {label: {subject: trials}}."
        )
    searched = [p.resolve() for p in _named_paths(source) if p.is_dir() and not manifest_in(p)]
    if out in searched:
        raise InputError(f"out={out} is the folder of the originals; choose another.")
    if any(out.is_relative_to(folder) for folder in searched):  # The search finds earlier results.
        entries = [e for e in corpus.entries if Path(e.name).resolve().parent != out / CLEANED]
        corpus = replace(corpus, entries=tuple(entries or corpus.entries))
    files = [entry.source for entry in corpus.entries if isinstance(entry.source, Path)]
    for path in [*_tables_of(source, corpus), *files]:
        places = (path.resolve(), path.parent.resolve() / path.name)  # It may be a link.
        if any(place.is_relative_to(out / name) for name in _PRODUCTS for place in places):
            raise InputError(f"The result would replace the input {path}; choose another out=.")
    for entry in corpus.entries:
        cues_cell(entry)  # Now, and not after all the work.
    return corpus


def _clean_each(
    crew: Crew, cleaner: Cleaner, jobs: Sequence[Job], notes: Notes
) -> Mapping[str, str]:
    """Returns the errors by the jobs' keys. A resumed run tries those again."""
    left, errors = [job for job in jobs if cleaner.store.audit(job) is None], dict[str, str]()
    if len(left) < len(jobs):
        LOG.info("Resuming: %d of %d files are done.", len(jobs) - len(left), len(jobs))
    if left:
        sizes = [_WORK_A_SAMPLE * job.samples for job in left]
        most_bytes = _BYTES_A_PROCESS + _BYTES_A_SAMPLE * max(job.samples for job in left)
        task = Task("Cleaning", left, sizes, most_bytes, cleaner.clean)
        crew.each(task, notes, lambda outcome: errors.update([outcome]))
    return errors


def _warn(quality: pd.DataFrame, audits: Sequence[Audit], notes: Notes) -> None:
    def name(text: str, files: Any) -> None:
        if names := list(dict.fromkeys(Path(file).name for file in files)):
            notes.add(f"{text}: {listed(names, _MOST_NAMED)}.")

    emptied = quality[(quality["excluded"] != "") & quality["lost"].notna()]
    name("Excluded, as none of their signal is left", emptied["file"])
    cleaned = quality[quality["excluded"] == ""]
    name("These lost over half of their signal", cleaned["file"][cleaned["lost"] > _MUCH_SIGNAL])
    name(
        "Interpolated channels only repeat their neighbours, and they are over a fifth in",
        cleaned["file"][cleaned["channels_interpolated"] > _MANY_CHANNELS * cleaned["channels"]],
    )
    name(
        "Electrodes seem bridged, which no step mends. quality.csv names those of",
        cleaned["file"][cleaned["bridged"] != ""],
    )
    name(
        "The mains shows but is not removed, which preprocess.notch=auto would do, in",
        cleaned["file"][cleaned["mains_hz"].notna() & (cleaned["mains_hz"] != cleaned["notch_hz"])],
    )
    name(
        "The channels seem sampled at different times, which lagged measures take for coupling. "
        "Only preprocess.skew=auto here, before any step mixes them, removes that. It shows in",
        cleaned["file"][cleaned["skew_ms"].notna() & ~cleaned["skew_removed"]],
    )
    for step, title in _STEP_NAMES.items():
        if reasons := [audit.skipped[step] for audit in audits if step in audit.skipped]:
            notes.add(f"{title} was skipped in {counted(len(reasons), 'file')}. {reasons[0]}")


def _quality(
    corpus: Corpus, jobs: Sequence[Job], audits: Mapping[str, Audit], errors: Mapping[str, str]
) -> pd.DataFrame:
    rows = {}
    for job in jobs:
        for place, entry in job.entries.items():
            if job.key in audits:
                rows[place] = cleaned_row(entry, audits[job.key], f"{CLEANED}/{job.file}")
            else:
                rows[place] = failed_row(entry, errors[job.key])
    return with_whole_numbers(quality_table(corpus.entries, [rows[k] for k in sorted(rows)]))


def _analysed(corpus: Corpus, quality: pd.DataFrame, notes: Notes) -> dict[str, Any]:
    used = quality[quality["excluded"] == ""]
    skipped = Counter(step for cell in used["skipped_steps"] for step in cell.split("; ") if step)
    means = {
        key: float(used[key].mean()) for key in ("channels_interpolated", "components_removed")
    }
    return what_was_analysed(corpus, quality, notes) | means | {"skipped_steps": skipped}


def _cleaned(
    source: Any, reading: Group[Reading], how: Cleaning, output: Output, crew: Crew
) -> Path:
    corpus, notes = _originals(source, reading, output.folder), Notes()
    how = replace(how, steps=with_known_skew(how.steps, corpus))
    steps = asdict(how.steps) | ({"notch": "auto"} if how.finds_mains else {})
    segments = {"muscle": how.muscle, "segment": how.segment}
    settings = {f"preprocess.{key}": value for key, value in steps.items()} | segments
    settings["eegtorch's version"] = __version__
    store, jobs = Store(output.folder), plan_jobs(corpus.entries, settings)
    store.open(output, settings)
    is_over = False
    try:
        errors = _clean_each(crew, Cleaner(how, store), jobs, notes)
        audits = {job.key: audit for job in jobs if (audit := store.audit(job))}
        quality = _quality(corpus, jobs, audits, errors).assign(skew_removed=bool(how.steps.skew))
        if is_over := bool((quality["excluded"] != "").all()):
            file, reason = quality.iloc[0][["file", "excluded"]]
            named = "" if file in reason else f"{file}: "
            raise InputError(f"No recording is left. {named}{reason.removesuffix('.')}.")
        if corpus.simulated:
            notes.add("These recordings are simulated.")
        _warn(quality, list(audits.values()), notes)
        groupings = groupings_of(corpus.entries, quality)
        for grouping in groupings:
            warn_of_differences(grouping, notes)
        titles = column_titles(_tables_of(source, corpus), corpus.entries[0].reading.encoding)
        with output.staged() as staging:
            store.gather(jobs, staging)
            write_csv(manifest_of(corpus, quality, titles), staging / _MANIFEST)
            write_csv(quality, staging / QUALITY)
            write_cleaning_report(
                staging / "report.html",
                quality,
                {f"{CLEANED}/{job.file}": audits[job.key] for job in jobs if job.key in audits},
                groupings,
                notes=notes,
                subtitle=" ".join(filter(None, [f"{corpus.name}.", corpus.credit])),
                settings={"preprocessing": steps, "bad segments": segments},
            )
            files = fingerprints(corpus.entries, source)
            analysed = _analysed(corpus, quality, notes)
            output.record(staging, files, {"preprocess": steps}, analysed=analysed)
        is_over = True
    finally:
        store.close(keep_work=not is_over)
    return output.folder / _MANIFEST


@tracked
def clean(
    source: Any,
    out: str | Path,
    *,
    preprocessing: Group[Preprocessing] = None,
    reading: Group[Reading] = None,
    muscle: bool = True,
    segment: float = 1.0,
    workers: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> Path:
    """Clean raw recordings, and write them as FIF files with a manifest and a report.

    Each file is cleaned on its own, without its labels, and the originals are never changed. No
    sample is cut out: bad segments get an annotation, which every other workflow heeds. A recording
    that cannot be read, or of which nothing is left, is excluded; it is an error only if all are.

    Parameters
    ----------
    source : path, Corpus, Recording, MNE Raw or Epochs, list or mapping
        Whatever :func:`eegtorch.data.as_corpus` takes, or the command's ``data``, such as
        ``{"name": "bids", "root": "study"}``. It needs no labels.
    out : str or Path
        The folder for ``cleaned/``, ``manifest.csv``, ``quality.csv``, ``run.json`` and
        ``report.html``.
    preprocessing : Preprocessing or mapping, optional
        Also called ``preprocess``. A mapping changes the defaults, and an object replaces them.
        They are ``notch="auto"`` for the mains that each recording shows, ``fmin=0.5``,
        ``ica="eyes"``, ``interpolate=True`` and ``reject="auto"``. Where a recording does not allow
        ICA or interpolation, that step is skipped with a warning, unless you have asked for it.
    reading : Reading or mapping, optional
        What the recordings leave unsaid. Also called ``read``.
    muscle : bool
        Also mark the segments in which a channel has ten times its usual power above 30 Hz.
    segment : float
        The seconds that ``reject`` and ``muscle`` judge at a time. Epochs are judged whole.
    workers : int, optional
        The processes that each clean files. By default none for a small job, and else up to 8, as
        the cores and the memory allow. 0 starts none.
    overwrite : bool
        As in :func:`train`.
    resume : bool
        Keep the files that a stopped or finished run with the same settings has cleaned, and do
        those that are new, changed or had failed.

    Returns
    -------
    Path
        That of ``manifest.csv``, which any workflow takes as its input. It has your own columns,
        and ``signal_lost``, ``channels_interpolated`` and ``components_removed``.

    Notes
    -----
    Removing more from one group than from another can make their connectivity differ; the report
    warns of that. A model that is trained on cleaned files expects cleaned files.

    References
    ----------
    Bigdely-Shamlo et al. 2015 (bad channels); Jas et al. 2017 (rejection thresholds)

    Examples
    --------
    >>> import eegtorch
    >>> from eegtorch.data import simulators
    >>> recording = simulators.band_noise(seconds=20, sfreq=256).recording
    >>> recording.data[0, 1400] += 2e-3
    >>> manifest = eegtorch.clean(recording, "clean", preprocessing={"ica": None}, muscle=False)
    >>> eegtorch.read(next(manifest.parent.glob("cleaned/*.fif"))).events
    (Event(onset=5.0, duration=1.0, name='BAD_amplitude'),)
    """
    check_switch("overwrite", overwrite)
    check_switch("resume", resume)
    how = _cleaning(preprocessing, muscle, segment)
    output = Output(out, _PRODUCTS, overwrite, resume or was_requeued())
    crew = Crew("clean", out, "cpu", None, workers)
    return crew.run(lambda: _cleaned(source, reading, how, output, crew))
