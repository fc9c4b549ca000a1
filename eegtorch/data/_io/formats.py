"""Which reader opens which file, and which files make up a recording."""

import re
from collections.abc import Callable
from pathlib import Path

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._io.arrays import open_npy
from eegtorch.data._io.bids.names import is_bids
from eegtorch.data._io.bids.sidecars import sidecar_files, with_sidecars
from eegtorch.data._io.brainvision import brainvision_parts, open_brainvision
from eegtorch.data._io.channel_kinds import CLOCK, kind_by_name
from eegtorch.data._io.edf import open_edf
from eegtorch.data._io.matlab import open_mat, open_npz
from eegtorch.data._io.options import Reading
from eegtorch.data._io.others import OTHER_SUFFIXES, open_other, other_format, other_parts
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.text import open_text
from eegtorch.data._io.text_cells import peek
from eegtorch.data._io.vendors import eeglab_parts, fif_parts, open_eeglab, open_fif, open_gdf
from eegtorch.data._io.xdf import open_xdf

_Opener = Callable[[Path, Reading], Signals]
_WITH_HEADER: dict[str, _Opener] = {
    ".edf": open_edf,
    ".bdf": open_edf,
    ".gdf": open_gdf,
    ".vhdr": open_brainvision,
    ".set": open_eeglab,
    ".fif": open_fif,
    ".fif.gz": open_fif,
    ".xdf": open_xdf,
}
_ARRAYS: dict[str, _Opener] = {".npy": open_npy, ".npz": open_npz, ".mat": open_mat}
TEXT = (".csv", ".tsv", ".txt")
_OPENERS = {**_WITH_HEADER, **dict.fromkeys(TEXT, open_text), **_ARRAYS}
SUFFIXES = (*_OPENERS, *OTHER_SUFFIXES)
_HEADERS_OF = {
    ".eeg": (".vhdr",),
    ".dat": (".vhdr", ".lay", ".dap"),
    ".fdt": (".set",),
    ".data": (".head",),
}
# Files that go with a recording, and the ending of the one to open.
_MAIN_OF = {".dap": ".dat", ".rs3": ".dat", ".head": ".data", ".dpa": "", ".dpo": ""}
_NOT_EEG = {
    **dict.fromkeys((".wav", ".mp3", ".flac", ".ogg", ".m4a"), "is a sound recording, not EEG"),
    ".vmrk": "holds only markers and no EEG; give the .vhdr file beside it",
    ".lay": "is a layout of sensors, and no Persyst recording",
    ".raw": "is not in EGI's simple binary format",
    ".zip": "is an archive; unpack it",
}
_PARTS = {".vhdr": brainvision_parts, ".set": eeglab_parts, ".fif": fif_parts}
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")


def _suffix(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def _has_header(path: Path) -> bool:
    return _suffix(path) in _WITH_HEADER or other_format(path) is not None


def is_folder(path: Path) -> bool:
    """Of recordings, that is: an EGI recording is a folder too."""
    return path.is_dir() and not other_format(path)


def _holds_samples(path: Path, loosely: bool) -> bool:
    """Whether a file in a folder is a recording, as against notes or a table of subjects."""
    if _suffix(path) in _ARRAYS:
        return loosely
    try:
        layout = peek(path)
    except (ValueError, OSError):
        return False
    names = layout.names or []
    if layout.is_openbci or sum(map(is_electrode, names)) > 1 or path.name.startswith("BrainFlow"):
        return True
    kinds = [kind_by_name(name) for name in names]
    is_about_subjects = any(
        re.match("subject|participant|file|path", n, re.IGNORECASE) for n in names
    )
    return loosely and not is_about_subjects and (not names or CLOCK in kinds or None in kinds)


def recordings_in(folder: Path, reading: Reading) -> list[Path]:
    """The recordings below a folder. Of a BIDS data set, only its raw EEG."""
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if not any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)
        and not any(part.lower().endswith(".mff") for part in file.relative_to(folder).parts[:-1])
        and (other_format(file) or (_suffix(file) in _OPENERS and not file.is_dir()))
    ]
    if any(map(is_bids, files)):
        raw = [file for file in files if file.relative_to(folder).parts[0] not in _NOT_RAW] or files
        is_root = (folder / "dataset_description.json").exists()
        files = [f for f in raw if is_bids(f) or not (is_root or f.suffix == ".tsv")]
    later = {part for file in files if file.suffix == ".fif" for part in fif_parts(file)}
    files = [file for file in files if file not in later]
    loosely = reading.sfreq is not None or not any(map(_has_header, files))
    recordings = [f for f in files if _has_header(f) or _holds_samples(f, loosely)]
    if passed := sorted({file.name for file in set(files) - set(recordings)}):
        LOG.info("Not taken for recordings: %s. A manifest can list them.", listed(passed, 5))
    return recordings


def _main_file(path: Path) -> Path:
    """The file to open when given its folder, or a data file that has a header beside it."""
    if is_folder(path):
        recordings = recordings_in(path, Reading())
        if len(recordings) != 1:
            raise InputError(
                f"The folder {path} holds {len(recordings)} recordings; name one file."
            )
        return recordings[0]
    if other_format(path) or not path.is_file():
        return path
    endings = (
        [_MAIN_OF[_suffix(path)]]
        if _suffix(path) in _MAIN_OF
        else _HEADERS_OF.get(_suffix(path), ())
    )
    return next(filter(Path.is_file, map(path.with_suffix, endings)), path)


def _check_file(path: Path) -> None:
    if not path.exists():
        raise InputError(f"There is no file {path}; check the path.")
    if path.is_dir():
        return
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; export or copy it again.")
    with path.open("rb") as file:
        if file.read(40).startswith((b"version https://git-lfs", b"/annex/objects/")):
            raise InputError(f"{path} is only a Git LFS or git-annex pointer; fetch its content.")


def open_file(path: Path, reading: Reading, *, events: bool = True) -> Signals:
    """Without ``events``, they may be left out where finding them means reading the whole file."""
    path = _main_file(path)
    suffix = _suffix(path)
    _check_file(path)
    if other_format(path):
        return with_sidecars(open_other(path, reading), path, reading)
    if suffix in _NOT_EEG:
        raise InputError(f"{path} {_NOT_EEG[suffix]}.")
    if suffix in _HEADERS_OF:
        headers = " or ".join(_HEADERS_OF[suffix])
        raise InputError(f"{path} cannot be read without its {headers} file beside it.")
    if suffix not in _OPENERS:
        raise InputError(
            f"{path} is not in a known format ({', '.join(SUFFIXES)}). If MNE reads it, save it "
            "as .fif, or pass the Raw object in Python."
        )
    if _OPENERS[suffix] is open_edf:
        return with_sidecars(open_edf(path, reading, events=events), path, reading)
    return with_sidecars(_OPENERS[suffix](path, reading), path, reading)


def parts_of(path: Path) -> list[Path]:
    path = _main_file(path)
    if not path.exists():
        raise InputError(f"There is no file {path}; check the path.")
    parts_beside = other_parts if other_format(path) else _PARTS.get(_suffix(path))
    companions = parts_beside(path) if parts_beside else []
    return [part for part in (path, *companions, *sidecar_files(path)) if part.is_file()]


def stamp(path: Path) -> tuple[int, ...]:
    """Changes whenever the file does."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
