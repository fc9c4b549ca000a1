"""The formats that MNE and its libraries read unaided: EGI, Nihon Kohden, Curry and more."""

from dataclasses import replace
from pathlib import Path

from eegtorch._errors import InputError, import_extra
from eegtorch.data._io.channel_kinds import TRIGGER
from eegtorch.data._io.cnt import open_ant, open_neuroscan
from eegtorch.data._io.from_mne import from_epochs, from_raw
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals
from eegtorch.data._recording import Event

_NEEDS = {"mff": "mffpy", "curry": "curryreader", "nedf": "defusedxml"}
_BY_SUFFIX = {".mff": "mff", ".cdt": "curry", ".nedf": "nedf"}
OTHER_SUFFIXES = (*_BY_SUFFIX, ".lay", ".cnt", ".raw", ".data", ".eeg", ".dat")
_NIHON_KOHDEN = (b"EEG-1", b"EEG-2", b"QI-403A", b"DAE-2100")
_BESIDE = (
    *(".21E", ".21e", ".LOG", ".PNT", ".head", ".dap", ".rs3", ".cef", ".ceo", ".dat"),
    *(".evt", ".seg", ".SEG"),
)
_APPENDED = (".dpa", ".dpo", ".cef", ".ceo")


def other_format(path: Path) -> str | None:
    """Several formats share their endings, so a file's start or its neighbours have to tell."""
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX or suffix not in OTHER_SUFFIXES or not path.is_file():
        return _BY_SUFFIX.get(suffix)
    with path.open("rb") as file:
        start = file.read(1024)
    if suffix == ".cnt":
        return "ant" if start.startswith((b"RIFF", b"RF64")) else "cnt"
    signs = {
        "egi": suffix == ".raw" and 2 <= int.from_bytes(start[:4]) <= 7,
        "persyst": suffix == ".lay" and b"[fileinfo]" in start.lower(),
        "nihon": suffix == ".eeg" and start.startswith(_NIHON_KOHDEN),
        "nicolet": suffix == ".data" and path.with_suffix(".head").is_file(),
        "curry": suffix == ".dat" and path.with_suffix(".dap").is_file(),
        "bci2k": suffix == ".dat" and start.startswith((b"BCI2000V=", b"HeaderLen=")),
    }
    return next((name for name, fits in signs.items() if fits), None)


def other_parts(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(path.rglob("*"))
    appended = [path.with_name(path.name + ending) for ending in _APPENDED]
    return [file for file in (*map(path.with_suffix, _BESIDE), *appended) if file != path]


def _first_of_each_run(events: list[Event], sfreq: float) -> list[Event]:
    """MNE gives an EGI event once for each sample that it lasts."""
    marked = {(round(event.onset * sfreq), event.name) for event in events}
    return [e for e in events if (round(e.onset * sfreq) - 1, e.name) not in marked]


def open_other(path: Path, reading: Reading) -> Signals:
    if (kind := str(other_format(path))) == "ant":
        return open_ant(path)
    if kind == "cnt":
        return open_neuroscan(path, reading.select)
    import mne

    if kind in _NEEDS:
        import_extra(_NEEDS[kind], "formats", f"Reading {path.suffix} files")
    read = getattr(mne.io, f"read_raw_{'egi' if kind == 'mff' else kind}")
    try:
        raw = read(path, *(["eeg"] if kind == "nicolet" else []), verbose="error")
    except FileNotFoundError as error:
        raise InputError(f"{path} needs another file beside it: {error}") from error
    signals = (from_raw if isinstance(raw, mne.io.BaseRaw) else from_epochs)(raw, typed=False)
    if kind not in ("egi", "mff"):
        return signals
    return replace(
        signals,
        # Each event has a channel of ones too, and MNE leaves some files in microvolts.
        kinds=["read as annotations" if kind == TRIGGER else kind for kind in signals.kinds or ()],
        events=_first_of_each_run(signals.events, signals.sfreq),
        scales=None,
        applied=1.0,
    )
