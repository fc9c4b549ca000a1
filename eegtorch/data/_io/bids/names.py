"""BIDS file names, and which sidecars apply to a recording by the inheritance principle."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed

_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_eeg\.")
_LEVELS = 4  # eeg, the session, the subject and the root


def is_bids(path: Path) -> bool:
    return bool(_BIDS_NAME.match(path.name))


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"([a-z]+)-([^_]+)_", path.name))


def label_key(label: str) -> str:
    """Equal for labels that differ only in case or leading zeros, as 1 and 01 do."""
    return re.sub(r"(?<![\d.])0+(?=\d)|\.0+$", "", label.casefold())


def _keys(labels: Mapping[str, str]) -> set[tuple[str, str]]:
    return {(entity, label_key(label)) for entity, label in labels.items()}


def _levels(path: Path) -> tuple[list[Path], bool]:
    """The folders from a recording's own up to the root, and whether that surely is one."""
    # Not resolved: in a git-annex data set, recordings are links into a store.
    folders = list(Path(os.path.normpath(path.absolute())).parents[:_LEVELS])
    for k, folder in enumerate(folders):
        is_above_subject = k > 0 and re.fullmatch(r"sub-[^_]+", folders[k - 1].name)
        if is_above_subject or (folder / "dataset_description.json").exists():
            return folders[: k + 1], True
    return folders, False


def _files(folder: Path, ending: str) -> list[Path]:
    files = [*folder.glob(f"[!.]*_{ending}"), folder / ending]
    return sorted(f for f in files if os.path.lexists(f) and (f.name == ending or entities(f)))


def _has_a_recording(file: Path) -> bool:
    """Whether one in the sidecar's folder has all its labels, letter for letter."""
    labels = entities(file).items()
    return any(labels <= entities(f).items() for f in file.parent.glob("*_eeg.*") if is_bids(f))


def sidecars(path: Path, ending: str) -> list[Path]:
    """Those such as ``*_events.tsv`` that apply to a recording, the most specific one last."""
    if not is_bids(path):
        return []
    (folders, has_root), file_entities, applicable = _levels(path), entities(path), []
    for folder in reversed(folders):
        files = [file for file in _files(folder, ending) if has_root or entities(file)]
        files = [file for file in files if _keys(entities(file)) <= _keys(file_entities)]
        exact = [file for file in files if entities(file).items() <= file_entities.items()]
        files = exact or [file for file in files if not _has_a_recording(file)]
        applicable += sorted(files, key=lambda file: len(entities(file)))
    return applicable


def table_for(path: Path, ending: str) -> Path | None:
    """The one table that counts: unlike JSON files, tables are not merged."""
    if not is_bids(path):
        return None
    file_entities, files = entities(path), sidecars(path, ending)
    if not files or files[-1].parent != _levels(path)[0][0]:
        subject = _keys({"sub": file_entities["sub"]})
        beside = [file for file in _files(path.parent, ending) if subject <= _keys(entities(file))]
        if orphans := [file.name for file in beside if not _has_a_recording(file)]:
            LOG.warning(
                "%s has %s beside it, which fits no recording's name.", path, listed(orphans)
            )
    if not files:
        return None
    file = files[-1]
    if not file.is_file():
        LOG.warning("%s is a link to nothing and is not used; fetch its content.", file)
        return None
    for other in files[:-1]:
        is_equal = other.parent == file.parent and len(entities(other)) == len(entities(file))
        if is_equal and other.read_bytes() != file.read_bytes():
            raise InputError(f"Both {other} and {file.name} apply to {path.name}; keep one.")
    if not entities(file).items() <= file_entities.items():
        LOG.warning(
            "%s is taken to describe %s, though its name is spelt otherwise.", file, path.name
        )
    if not file.read_bytes().strip():
        LOG.warning("%s is empty.", file)
        return None
    return file
