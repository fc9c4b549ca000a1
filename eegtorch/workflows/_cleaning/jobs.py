"""Which files there are to clean, and where finished ones wait until the run is whole."""

import json
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from eegtorch._files import digest_of, remove, whole, write_json
from eegtorch.data import Entry, Recording, content_of
from eegtorch.report import Audit
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.shares import size_and_time_of_files

CLEANED = "cleaned"
_STAMP = ".settings.json"
_LONGEST_NAME = 120  # bytes


class Job(NamedTuple):
    """One file and its ``entries``, by their place in the input. It is cleaned once for all.

    The ``key`` changes whenever the result would.
    """

    entries: dict[int, Entry]
    name: str
    key: str
    samples: int

    @property
    def first(self) -> Entry:
        return next(iter(self.entries.values()))

    @property
    def file(self) -> str:
        return f"{self.name}_clean_raw.fif"

    @property
    def cues(self) -> list[str]:
        return sorted({cue for entry in self.entries.values() for cue in entry.cue_labels})


def _file_name(text: str) -> str:
    safe = re.sub(r"[^\w-]+", "_", text).strip("_-") or "recording"
    return safe.encode()[:_LONGEST_NAME].decode(errors="ignore")


def _names(entries: Sequence[Entry]) -> list[str]:
    """The files' own, led by the subject where several share one, and numbered if that fails."""
    stems = [_file_name(Path(entry.name.removesuffix(".gz")).stem) for entry in entries]
    counts, names = Counter(stem.casefold() for stem in stems), list[str]()
    taken = set[str]()  # Some file systems ignore case.
    for entry, stem in zip(entries, stems, strict=True):
        is_plain = counts[stem.casefold()] == 1 or entry.subject in stem
        base = stem if is_plain else _file_name(f"{entry.subject}_{stem}")
        name, number = base, 1
        while name.casefold() in taken:
            number += 1
            name = f"{base}_{number}"
        taken.add(name.casefold())
        names.append(name)
    return names


def plan_jobs(entries: Sequence[Entry], settings: Mapping[str, Any]) -> list[Job]:
    files: dict[object, dict[int, Entry]] = {}
    for place, entry in enumerate(entries):
        files.setdefault((entry.source, repr(entry.reading)), {})[place] = entry
    jobs = [Job(file_entries, "", "", 0) for file_entries in files.values()]
    for k, (job, name) in enumerate(zip(jobs, _names([job.first for job in jobs]), strict=True)):
        source = job.first.source
        if isinstance(source, Recording):
            content, samples = content_of(source), source.data.size
        else:
            size, modified = size_and_time_of_files(job.first)
            content, samples = [source.resolve(), size, modified], size // 2
        spans = [(entry.start, entry.stop) for entry in job.entries.values()]
        key = digest_of([settings, name, content, job.first.reading, spans, job.cues])
        jobs[k] = job._replace(name=name, key=key, samples=samples)
    return jobs


def _link(source: Path, target: Path) -> None:
    """The source stays, in case the run fails yet."""
    try:
        os.link(source, target)
    except OSError:  # Not every file system has links.
        shutil.copy2(source, target)


class Store:
    """Each job's files, with its audit as NAME.json: in ``folder``, or in an earlier result."""

    def __init__(self, out: Path) -> None:
        self.folder, self._published = out / ".cleaning", out / CLEANED
        self._resumes = False

    def _has_work(self) -> bool:
        return any(self.folder.glob("[!.]*/*.json"))

    def open(self, output: Output, settings: Mapping[str, Any]) -> None:
        stamp = (self.folder if self._has_work() else self._published) / _STAMP
        output.guard(resumable=stamp.is_file())
        self._resumes = output.resumes(stamp, settings)
        for stale in list(self.folder.glob(".*.part")) if self._resumes else [self.folder]:
            remove(stale)
        self.folder.mkdir(exist_ok=True)
        write_json(settings, self.folder / _STAMP)

    def close(self, *, keep_work: bool) -> None:
        if not (keep_work and self._has_work()):
            shutil.rmtree(self.folder, ignore_errors=True)

    @contextmanager
    def writing(self, job: Job) -> Iterator[Path]:
        """A folder for the job's files, which counts only if the block succeeds."""
        remove(self.folder / job.key)
        with whole(self.folder / job.key) as folder:
            folder.mkdir()
            yield folder

    @staticmethod
    def note(job: Job, audit: Audit, folder: Path) -> None:
        files = sorted(path.name for path in folder.iterdir())  # MNE splits a large one.
        write_json({"key": job.key, "files": files, **asdict(audit)}, folder / f"{job.name}.json")

    def _find(self, job: Job) -> tuple[Audit, list[Path]] | None:
        folders = [self.folder / job.key, *([self._published] if self._resumes else [])]
        for folder in folders:
            with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
                note = json.loads((path := folder / f"{job.name}.json").read_bytes())
                files = [folder / Path(name).name for name in note.pop("files")]
                if note.pop("key") == job.key and all(file.is_file() for file in files):
                    return replace(Audit(**note), source=job.first.name), [path, *files]
        return None

    def audit(self, job: Job) -> Audit | None:
        """None unless the job is done."""
        stored = self._find(job)
        return stored[0] if stored else None

    def gather(self, jobs: Sequence[Job], staging: Path) -> None:
        (folder := staging / CLEANED).mkdir()
        shutil.copy(self.folder / _STAMP, folder)
        for _, files in filter(None, map(self._find, jobs)):
            for file in files:
                _link(file, folder / file.name)
