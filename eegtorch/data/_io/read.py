"""Files and objects to recordings."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegtorch._checks import check_keywords
from eegtorch._errors import InputError, MissingExtraError
from eegtorch._wording import collected
from eegtorch.data._io.arrays import from_array
from eegtorch.data._io.formats import open_file, parts_of, stamp
from eegtorch.data._io.from_mne import from_epochs, from_raw
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals, Source
from eegtorch.data._recording import Recording

_last_read: list[tuple[object, Recording]] = []


class Layout(NamedTuple):
    name: str
    ch_names: list[str]
    sfreq: float


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Parsers meet a damaged file with any kind of exception."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MissingExtraError):
        raise
    except MemoryError:
        raise InputError(
            f"{path} is damaged or needs more memory than there is; copy it again or split it."
        ) from None
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"{path} could not be read ({cause}). It may be cut short, or of a kind that the "
            "reader does not know; if other software opens it, export it from there as EDF."
        ) from error


def _from_object(source: Any, reading: Reading) -> tuple[Signals, str]:
    if hasattr(source, "info") and hasattr(source, "get_data"):
        if hasattr(source, "event_id"):
            return from_epochs(source), "the epochs"
        if hasattr(source, "annotations"):
            return from_raw(source), str(next(iter(source.filenames), None) or "the recording")
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        source = source.double() if source.is_floating_point() else source
    elif not isinstance(source, np.ndarray | list | tuple):
        raise InputError(
            f"A {type(source).__name__} is not a recording; give a path, an MNE Raw or Epochs, "
            "an array or a tensor."
        )
    signals = from_array(np.asarray(source), reading, "the array")
    return replace(signals, usual_scale=1.0), "the array"


def read(
    path: Any,
    *,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    unit: str | None = None,
    rename: Mapping[str, str] | None = None,
    select: str | None = None,
    **options: Any,
) -> Recording:
    """Read the EEG channels of a file, in volts and under their standard names.

    ``path`` may also be an MNE ``Raw`` or ``Epochs``, or an array or tensor of
    ``(channels, times)`` or ``(epochs, channels, times)``. Epochs are laid end to end. No sample is
    changed or left out. The options are those of ``Reading``.

    >>> read(np.zeros((3, 500)), sfreq=250, ch_names=["EEG T3-REF", "cz.", "ECG"]).ch_names
    ['T7', 'Cz']
    """
    check_keywords("", options, Reading)
    reading = Reading(
        sfreq=sfreq, ch_names=ch_names, unit=unit, rename=rename, select=select, **options
    )
    if isinstance(path, Recording):
        return path
    if not isinstance(path, str | os.PathLike):
        signals, name = _from_object(path, reading)
        return Source(signals, reading, name).recording()
    path = Path(path).expanduser()
    with explained(path):
        return Source(open_file(path, reading), reading, str(path)).recording()


as_recording = read


def read_layout(path: Path, reading: Reading) -> Layout:
    """A file's EEG channels and rate, from its header if it has one."""
    with explained(path), collected():
        signals = open_file(path.expanduser(), reading, events=False)
        choice = Source(signals, reading, str(path)).choice
    return Layout(str(path), choice.eeg_names, float(signals.sfreq))


def files_of(path: Path) -> list[Path]:
    """Every file whose content the recording depends on."""
    with explained(path):
        return parts_of(path.expanduser())


def read_shared(path: Path, reading: Reading) -> Recording:
    """Keeps the last file, so that a manifest with a row for each trial reads it only once."""
    key = (path, reading, [stamp(part) for part in files_of(path)])
    for known, recording in _last_read:
        if known == key:
            return recording
    _last_read.clear()
    recording = read(path, **vars(reading))
    recording.data.flags.writeable = False
    _last_read.append((key, recording))
    return recording
