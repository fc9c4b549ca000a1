"""A workflow's recordings and groups of settings, from whatever the user gives for them."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from eegtorch import data
from eegtorch._checks import as_list, check_keywords
from eegtorch._errors import InputError
from eegtorch._files import file_digest
from eegtorch._settings import unused
from eegtorch.data import Corpus, Entry, Reading, Recording, as_corpus, content_of, files_of

T = TypeVar("T")
Group: TypeAlias = T | Mapping[str, Any] | None
_ARRAYS = (".npy", ".npz", ".mat")
_READERS = 4


def as_group(
    key: str, kind: type[T], given: Group[T], preset: Mapping[str, Any] | None = None
) -> T:
    """A mapping changes the ``preset``, and an object replaces it."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping | None):
        raise InputError(f"{key} is a group of settings; write {key}.NAME=VALUE, or a mapping.")
    settings = {**(preset or {}), **(given or {})}
    check_keywords(f"{key}.", settings, kind)
    return kind(**settings)


def names_a_data_set(source: Any) -> bool:
    """Whether it is the config group ``data``, and no mapping from labels to recordings."""
    name = source.get("name") if isinstance(source, Mapping) else None
    return isinstance(name, str) and (name in data.SOURCES or not Path(name).expanduser().exists())


def _open_data_set(settings: Mapping[str, Any], reading: Reading, has_target: bool) -> Corpus:
    """With a target, a table need not have labels."""
    if has_target and settings["name"] == "manifest":
        settings = {"labelled": None, **settings}
    try:
        return data.open_corpus(settings, reading)
    except InputError:
        has_usual_label = settings["name"] == "bids" and settings.get("label", "group") == "group"
        if not (has_target and has_usual_label):
            raise
    return data.open_corpus({**settings, "label": None}, reading)


def corpus_of(source: Any, reading: Group[Reading], **how: Any) -> Corpus:
    """``how`` is for ``as_corpus``."""
    options = as_group("read", Reading, reading)
    if names_a_data_set(source):
        source = _open_data_set(source, options, how.get("target") is not None)
    corpus = as_corpus(source, reading=options, **how)
    files = [entry.source for entry in corpus.entries if isinstance(entry.source, Path)]
    if not files and isinstance(source, Corpus | Recording):
        if reading is not None:  # Else the caller has used the settings, to read trials.
            unused("the recordings are in memory already", "read")
    elif len(files) == len(corpus.entries):
        suffixes = {file.suffix.lower() for file in files}
        if not suffixes & {*_ARRAYS}:
            unused("no file holds a bare array", "read.axes")
        if not suffixes & {*_ARRAYS, ".xdf", ".xdfz", ".gz", ".cnt"}:
            unused("no file has streams or variables to choose from", "read.select")
    return corpus


def is_array(source: Any) -> bool:
    """A bare array or tensor of samples."""
    return len(getattr(source, "shape", ())) > 1 and not hasattr(source, "columns")


def with_model_layout(
    reading: Group[Reading], source: Any, sfreq: float, ch_names: Sequence[str]
) -> Reading:
    """An array has the model's rate and channels, unless the ``reading`` says otherwise."""
    options = as_group("read", Reading, reading)
    samples = source[0] if data.are_trials(source) else source
    if not (is_array(samples) or (samples is not source and isinstance(samples, list))):
        return options
    return options.over(Reading(sfreq=sfreq, ch_names=tuple(ch_names) or None))


def check_windows(cues: Sequence[str], corpus: Corpus) -> None:
    if not cues:
        unused("no window starts at a cue", "windows.offset")
    elif all(entry.cue_labels or entry.trial_labels for entry in corpus.entries):
        unused("the windows start at the cues", "windows.step")


def _of_file(path: Path, by_content: bool) -> dict[str, Any]:
    fingerprint: dict[str, Any] = {"path": str(path.absolute())}
    with suppress(OSError):  # predict goes on without a file that it cannot read
        state = path.stat()
        fingerprint["bytes"] = state.st_size
        if by_content:
            fingerprint["sha256"] = file_digest(path)
        else:
            fingerprint["modified_ns"] = state.st_mtime_ns
    return fingerprint


def _named_files(source: Any) -> Iterable[Path]:
    """A manifest, or the files of a saved model."""
    if data.are_trials(source):
        return
    for item in as_list(source.get("root") if names_a_data_set(source) else source):
        if isinstance(item, str | Path):
            path = Path(item).expanduser()
            folders = (path, path / "model")
            names = ("manifest.csv", "model.json", "model.safetensors")
            candidates = [path, *(folder / name for folder in folders for name in names)]
            yield from filter(Path.is_file, candidates)


def fingerprints(
    entries: Sequence[Entry], *sources: Any, by_content: bool = True
) -> list[dict[str, Any]]:
    """Of the recordings, and of the further files that the ``sources`` name."""
    paths, in_memory = list[Path](), []
    for source in dict.fromkeys(entry.source for entry in entries):
        if isinstance(source, Recording):
            content = json.dumps(content_of(source), default=str).encode()
            in_memory.append({"name": source.name, "sha256": hashlib.sha256(content).hexdigest()})
            continue
        try:
            paths += files_of(source)
        except InputError:
            paths.append(source)
    paths += [path for source in sources for path in _named_files(source)]
    with ThreadPoolExecutor(_READERS) as pool:
        files = list(pool.map(lambda path: _of_file(path, by_content), dict.fromkeys(paths)))
    return [*in_memory, *files]
