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
from eegtorch._wording import collected, one_line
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
        cause = one_line(error)[:300] or type(error).__name__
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
    """Read the EEG channels of a file or object, in volts and under their standard names.

    No sample is changed or left out, and epochs are laid end to end. ``as_recording`` is another
    name for this function.

    Parameters
    ----------
    path : str, Path, MNE Raw or Epochs, ndarray or Tensor
        A file in EDF, BDF, GDF, BrainVision, EEGLAB, FIF, XDF or a vendor's format, a table of
        samples, or a .npy, .npz or .mat file. An array or tensor is ``(channels, times)`` or
        ``(epochs, channels, times)``. A :class:`Recording` is returned as it is.
    sfreq : float, optional
        The rate in Hz of an array, or of text without times.
    ch_names : sequence of str, optional
        In order, for a source without electrode names.
    unit : {"V", "mV", "uV", "nV"}, optional
        It overrules a header if it gives amplitudes more like those of EEG.
    rename : mapping of str to str, optional
        The source's channel names to new ones.
    select : str, optional
        The stream of an XDF file, the variable of a .mat or .npz file, or ``"int16"`` or
        ``"int32"`` for a Neuroscan file.
    **options
        The other options of :class:`Reading`, listed below. Each is by default left to the file
        or to a guess.

    Returns
    -------
    Recording
        With ``data`` as ``(channels, times)`` in volts.

    Other Parameters
    ----------------
    eeg : sequence of str
        The channels that are EEG.
    peripheral : sequence of str
        EMG or motion channels to keep beside the EEG, for the analyses.
    triggers : sequence of str
        The channels, or XDF streams, that hold events; ``()`` for none.
    trigger_mask : int
        The bits of a trigger code that count, such as 255.
    trigger_shortest : float
        The seconds that a code must last. With 0, every step is an event.
    trigger_idle : int
        The code that means no event.
    events : str or False
        The column of an events.tsv, or the variable of a .mat or .npz file, that names the
        events; ``"trial_type/value"`` joins two columns. ``False`` takes neither.
    axes : sequence of str
        An array's axes in order, such as ``("channels", "times", "epochs")``.
    encoding : str
        The code page of text that is not Unicode, such as ``"cp1251"``.
    shortest_gap : float
        The seconds by which time stamps must jump to mark a gap.
    truncated : bool
        Whether to read what there is of a file that ends early. By default that is done if no
        more than its last record is missing.

    Notes
    -----
    Without ``unit``, an array in memory is taken for volts, but a file that states no unit for
    microvolts if its typical amplitude is 0.1 or more. :func:`eegtorch.workflows.inspect` shows
    each such guess for a file.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.data import read
    >>> microvolts = np.random.default_rng(0).normal(0, 20, (3, 500))
    >>> recording = read(microvolts, sfreq=250, ch_names=["EEG T3-REF", "cz.", "ECG"], unit="uV")
    >>> recording.ch_names, recording.duration
    (['T7', 'Cz'], 2.0)
    >>> np.allclose(recording.data, 1e-6 * microvolts[:2])
    True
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
    for read_key, recording in _last_read:
        if read_key == key:
            return recording
    _last_read.clear()
    recording = read(path, **vars(reading))
    recording.data.flags.writeable = False
    _last_read.append((key, recording))
    return recording
