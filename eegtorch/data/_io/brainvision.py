"""BrainVision. MNE reads the samples; the channels' kinds and the markers are read here."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from eegtorch._channels import distinct
from eegtorch._errors import InputError
from eegtorch._locks import scratch_folder
from eegtorch._tables import decoded, decoded_labels, encoding_of
from eegtorch._wording import LOG
from eegtorch.data._io.channel_kinds import EEG, kind_by_name
from eegtorch.data._io.from_mne import from_raw
from eegtorch.data._io.options import UNITS, Reading, volts_per
from eegtorch.data._io.signals import Signals
from eegtorch.data._limits import accept_early_end, check_holds, check_size
from eegtorch.data._recording import Event

_HEADER_BYTES = 2**20
_SAMPLE_BYTES = {"INT_16": 2, "UINT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MARKER = re.compile(rb"^Mk\d+=([^,\r\n]*),([^,\r\n]*),\s*(\d+)(?:,\s*(\d*))?", re.MULTILINE)


def _text(path: Path) -> str:
    """Without the free comment, which nothing here depends on."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    return decoded(header, encoding_of(header, None), path).partition("[Comment]")[0]


def _settings(path: Path) -> dict[str, str]:
    pairs = re.findall(r"^(\w+)[ \t]*=(.*)$", _text(path), re.MULTILINE)
    return {key.lower(): value.strip() for key, value in reversed(pairs)}


def brainvision_parts(path: Path) -> list[Path]:
    """The data and the marker file: those that the header names, or else its namesakes."""
    settings, parts = _settings(path), []
    for key, suffixes in (("datafile", (".eeg", ".dat", ".seg")), ("markerfile", (".vmrk",))):
        named = PureWindowsPath(settings.get(key, ""))
        endings = [named.suffix, *suffixes, *map(str.upper, suffixes)]
        choices = [path.parent / named.as_posix(), path.parent / named.name]
        choices += [path.with_suffix(ending) for ending in endings if len(ending) > 1]
        parts.append(next(filter(Path.is_file, choices), path.with_suffix(suffixes[0])))
    return parts


def _markers(path: Path, sfreq: float, reading: Reading) -> list[Event]:
    marker_fields = _MARKER.findall(path.read_bytes())
    texts = [kind + b"/" + text for kind, text, *_ in marker_fields]
    events = [
        Event((int(sample) - 1) / sfreq, int(size or 0) / sfreq, name.replace(r"\1", ","))
        for name, (*_, sample, size) in zip(
            decoded_labels(texts, reading.encoding, path), marker_fields, strict=True
        )
    ]
    return [event for event in events if event.onset > 0 or not event.name.startswith("New Seg")]


def _check_length(
    path: Path, data: Path, settings: dict[str, str], count: int, reading: Reading
) -> None:
    frame = count * _SAMPLE_BYTES.get(settings.get("binaryformat", ""), 0)
    if not frame or settings.get("dataformat", "").upper() == "ASCII":
        return
    check_holds(data, frame, f"one sample of {path.name}")
    whole, rest = divmod(data.stat().st_size, frame)
    claimed = max(int(settings.get("datapoints") or 0), whole + bool(rest))
    if settings.get("dataorientation") == "VECTORIZED":  # then whole channels would be missing
        check_holds(data, claimed * frame, f"the {claimed:,} samples of {path.name}")
    elif claimed > whole:
        problem = f"{data.name} holds {whole:,} whole samples of {claimed:,}"
        accept_early_end(path, problem, claimed == whole + 1, reading.truncated)


def _samples(path: Path, data: Path, channels: list[str]) -> Signals:
    """MNE gets a copy of the header with these ``channels``, as odd names and units trip it."""
    import mne

    before, section, rest = _text(path).partition("[Channel Infos]")
    lines = "".join(f"\nCh{k}=Ch{k},,{line}" for k, line in enumerate(channels, 1))
    text = before + section + lines + "".join(rest.partition("\n[")[1:])
    overrides = {"data_fname": str(data.absolute()), "marker_fname": False}
    with scratch_folder() as folder:
        copy = Path(folder, "header.vhdr")
        copy.write_text(re.sub(r"(?m)^Codepage=.*", "Codepage=UTF-8", text), "utf-8")
        return from_raw(mne.io.read_raw_brainvision(copy, overrides=overrides, verbose="error"))


def open_brainvision(path: Path, reading: Reading) -> Signals:
    settings, (data, markers) = _settings(path), brainvision_parts(path)
    if "numberofchannels" not in settings:
        raise InputError(f"{path} states no NumberOfChannels; it is truncated or misnamed.")
    if not data.is_file():
        raise InputError(f"{path} needs its data file {settings.get('datafile')} beside it.")
    count = int(settings["numberofchannels"])
    check_size(str(path), count, 1, 1.0)
    _check_length(path, data, settings, count, reading)
    if f"ch{count}" not in settings:
        raise InputError(f"{path} describes fewer than its {count} channels; it is truncated.")
    channels = [[*settings.get(f"ch{k + 1}", "").split(","), "", "", ""] for k in range(count)]
    names = distinct([channel[0].replace(r"\1", ",") for channel in channels])
    units = [channel[3].replace("\xc2", "").strip() or "µV" for channel in channels]
    # A µ may have been through the wrong code page.
    volts = [1e-6 if re.fullmatch(r"(\?|[^ -~]{1,3})V", u) else volts_per(u) for u in units]
    plain = [
        f"{channel[2]},{UNITS.get(v or 1.0)}" for channel, v in zip(channels, volts, strict=True)
    ]
    signals = _samples(path, data, plain)
    if not markers.is_file() and settings.get("markerfile"):
        LOG.warning("%s has no events, as its %s is missing.", path, settings["markerfile"])
    return replace(
        signals,
        names=names,
        locations={
            name: signals.locations[old]
            for name, old in zip(names, signals.names, strict=True)
            if old in signals.locations
        },
        kinds=[
            None if scale or kind_by_name(name) not in (None, EEG) else f"in {unit}"
            for name, unit, scale in zip(names, units, volts, strict=True)
        ],
        applied=[scale or 1.0 for scale in volts],
        events=_markers(markers, signals.sfreq, reading) if markers.is_file() else [],
    )
