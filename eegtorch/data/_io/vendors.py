"""EEGLAB, FIF and GDF. MNE reads them, once their sizes have been checked."""

import gzip
import re
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from eegtorch._errors import InputError
from eegtorch.data._io.edf import COUNTS_AT, channel_fields, fixed_fields
from eegtorch.data._io.from_mne import from_epochs, from_raw
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.variables import eeglab_name, load_matlab
from eegtorch.data._limits import accept_early_end, check_holds, check_size
from eegtorch.data._recording import EPOCH_EDGE, GAP, Event

_GDF_TYPES_AT, _GDF_NEW_SEGMENT = 220, "32766"
_GDF_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_FIF_FILE_ID, _FIF_BLOCK_START, _FIF_BLOCK_END, _FIF_FILE_NAME = 100, 104, 105, 118
_FIF_EPOCHS = 373


def _eeglab_fields(path: Path, *names: str) -> dict:
    fields = load_matlab(path, ["EEG", *names])
    return fields.get("EEG", fields)


def eeglab_parts(path: Path) -> list[Path]:
    """The .fdt file. Its name is looked up only if it is not the usual one."""
    usual = path.with_suffix(".fdt")
    if usual.is_file() or not any(path.parent.glob("*.fdt")):
        return [usual]
    named = _eeglab_fields(path, "data").get("data")
    return [path.parent / named] if isinstance(named, str) else []


def _check_eeglab(path: Path) -> int:
    """The number of epochs, once the data are known to be as large as claimed."""
    fields = _eeglab_fields(path, "nbchan", "pnts", "trials", "srate", "data")
    if "data" not in fields or "srate" not in fields:
        raise InputError(f"{path} holds no EEGLAB data set, or is truncated; save it again.")
    count, length, trials = (int(fields.get(key, 1)) for key in ("nbchan", "pnts", "trials"))
    check_size(str(path), count, length * trials, float(fields["srate"]))
    data, claimed = fields["data"], count * length * trials
    if isinstance(data, str):
        file = path.parent / data if (path.parent / data).is_file() else path.with_suffix(".fdt")
        if not file.is_file():
            raise InputError(f"{path} needs its data file {data} beside it.")
        check_holds(file, 4 * claimed, f"the {claimed:,} values of {path.name}")
    elif np.size(data) != claimed:
        raise InputError(f"{path} claims {claimed:,} values but holds {np.size(data):,}.")
    return trials


def open_eeglab(path: Path, reading: Reading) -> Signals:
    import mne

    if _check_eeglab(path) == 1:
        signals = from_raw(mne.io.read_raw_eeglab(path, verbose="error"), typed=False)
    else:
        signals = from_epochs(mne.read_epochs_eeglab(path, verbose="error"), typed=False)
        # MNE's epochs merge the names of all their events into one.
        with mne.use_log_level("error"):
            notes = mne.read_annotations(path)
        annotated = [Event(float(note["onset"]), 0.0, str(note["description"])) for note in notes]
        edges = [event for event in signals.events if event.name == EPOCH_EDGE]
        signals.events = [*edges, *annotated] if annotated else signals.events
    events = [e._replace(name=eeglab_name(e.name)) for e in signals.events]
    return replace(signals, events=events)


def _fif_contents(path: Path) -> tuple[set[int], list[str], bool]:
    """The kinds of block in a FIF file, the files that it refers to, and whether it is whole.

    MNE would read a truncated file as a shorter recording.
    """
    blocks, references, depth = set(), [], 0
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        while len(tag := file.read(16)) == 16:
            kind, _, size, following = struct.unpack(">iiIi", tag)
            if file.tell() == 16 and kind != _FIF_FILE_ID:
                raise InputError(f"{path} has no FIF header; it is damaged or misnamed.")
            end = file.tell() + size
            if kind == _FIF_BLOCK_START:
                blocks.add(int.from_bytes(file.read(4)))
            elif kind == _FIF_FILE_NAME:
                references.append(Path(file.read(min(size, 4096)).decode("latin-1")).name)
            depth += (kind == _FIF_BLOCK_START) - (kind == _FIF_BLOCK_END)
            if following < 0:
                break
            file.seek(max(end, following))
    return blocks, references, bool(blocks) and not depth


def fif_parts(path: Path) -> list[Path]:
    """The later parts of a recording that was split for its size; each names the one before."""
    later = re.escape(path.stem).replace(r"split\-01", r"split-(?!01)\d+")
    later += (r"-\d+" if "split-01" not in path.stem else "") + r"\.fif"
    files = (file for file in path.parent.glob("*-*.fif") if re.fullmatch(later, file.name))
    return sorted(file for file in files if _fif_contents(file)[1])


def open_fif(path: Path, reading: Reading) -> Signals:
    import mne

    blocks, _, is_whole = _fif_contents(path)
    if not is_whole:
        accept_early_end(path, "it ends before its data do", False, reading.truncated)
    if _FIF_EPOCHS in blocks:
        return from_epochs(mne.read_epochs(path, proj=False, preload=False, verbose="error"))
    return from_raw(mne.io.read_raw_fif(path, verbose="error"))


def open_gdf(path: Path, reading: Reading) -> Signals:
    import mne

    fixed = fixed_fields(path)
    if not fixed.startswith(b"GDF"):
        raise InputError(f"{path} has no GDF header; it is damaged or misnamed.")
    (n_records,) = struct.unpack_from("<q", fixed, 236)
    (count,) = struct.unpack_from("<H", fixed, 252)
    block = channel_fields(path, count)
    counts = struct.unpack_from(f"<{count}I", block, COUNTS_AT * count)
    types = struct.unpack_from(f"<{count}I", block, _GDF_TYPES_AT * count)
    record = sum(n * _GDF_BYTES.get(kind, 1) for n, kind in zip(counts, types, strict=True))
    check_holds(path, len(fixed + block) + n_records * record, f"{n_records:,} records")
    signals = from_raw(mne.io.read_raw_gdf(path, verbose="error"), typed=False)
    cuts = [
        Event(e.onset, 0.0, GAP) for e in signals.events if e.name == _GDF_NEW_SEGMENT and e.onset
    ]
    # MNE converts only some spellings of the unit, so the amplitude has the last word.
    return replace(signals, scales=None, applied=1.0, events=[*signals.events, *cuts])
