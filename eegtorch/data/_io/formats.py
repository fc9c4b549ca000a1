"""Which reader opens which file, and which files make up a recording."""

import re
from collections.abc import Callable
from pathlib import Path

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._io.arrays import open_mat, open_npy, open_npz
from eegtorch.data._io.channel_kinds import CLOCK, kind_by_name
from eegtorch.data._io.edf import open_edf, open_gdf
from eegtorch.data._io.options import Reading
from eegtorch.data._io.sidecars import is_bids, sidecar, with_sidecars
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.text import open_text
from eegtorch.data._io.text_cells import peek
from eegtorch.data._io.vendors import (
    brainvision_parts,
    eeglab_parts,
    fif_parts,
    open_brainvision,
    open_eeglab,
    open_fif,
)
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
SUFFIXES = tuple(_OPENERS)
_HEADER_OF = {".eeg": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_PARTS = {".vhdr": brainvision_parts, ".set": eeglab_parts, ".fif": fif_parts}
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")


def _suffix(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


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
        if _suffix(file) in _OPENERS
        and not file.is_dir()
        and not any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)
    ]
    if any(map(is_bids, files)):
        raw = [file for file in files if file.relative_to(folder).parts[0] not in _NOT_RAW] or files
        is_root = (folder / "dataset_description.json").exists()
        files = [f for f in raw if is_bids(f) or not (is_root or f.suffix == ".tsv")]
    later = {part for file in files if file.suffix == ".fif" for part in fif_parts(file)}
    files = [file for file in files if file not in later]
    loosely = reading.sfreq is not None or not any(_suffix(file) in _WITH_HEADER for file in files)
    found = [f for f in files if _suffix(f) in _WITH_HEADER or _holds_samples(f, loosely)]
    if passed := sorted({file.name for file in set(files) - set(found)}):
        LOG.info("Not taken for recordings: %s. A manifest can list them.", listed(passed, 5))
    return found


def _main_file(path: Path) -> Path:
    """The file to open when given its folder, or a data file that has a header beside it."""
    if path.is_dir():
        found = recordings_in(path, Reading())
        if len(found) != 1:
            raise InputError(f"The folder {path} holds {len(found)} recordings; name one file.")
        return found[0]
    header = path.with_suffix(_HEADER_OF.get(_suffix(path), path.suffix)) if path.name else path
    return header if header.is_file() and path.is_file() else path


def open_file(path: Path, reading: Reading, *, events: bool = True) -> Signals:
    """Without ``events``, they may be left out where finding them means reading the whole file."""
    path = _main_file(path)
    suffix = _suffix(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}; check the path.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; export or copy it again.")
    with path.open("rb") as file:
        if file.read(40).startswith((b"version https://git-lfs", b"/annex/objects/")):
            raise InputError(f"{path} is only a Git LFS or git-annex pointer; fetch its content.")
    if suffix == ".vmrk":
        raise InputError(f"{path} holds only markers and no EEG; give the .vhdr file beside it.")
    if suffix in _HEADER_OF:
        raise InputError(f"{path} cannot be read without its {_HEADER_OF[suffix]} file beside it.")
    if suffix not in _OPENERS:
        raise InputError(
            f"{path} is not in a known format ({', '.join(SUFFIXES)}). If MNE reads it, save it "
            "as .fif, or pass the Raw object in Python."
        )
    if _OPENERS[suffix] is open_edf:
        return with_sidecars(open_edf(path, reading, events=events), path)
    return with_sidecars(_OPENERS[suffix](path, reading), path)


def parts_of(path: Path) -> list[Path]:
    path = _main_file(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}; check the path.")
    own = _PARTS[_suffix(path)](path) if _suffix(path) in _PARTS else []
    parts = [path, *own, sidecar(path, "channels"), sidecar(path, "events")]
    return [part for part in parts if part and part.is_file()]


def stamp(path: Path) -> tuple[int, ...]:
    """Changes whenever the file does."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
