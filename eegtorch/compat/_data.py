"""``data`` in each of its forms, read a batch of epochs at a time."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import positive
from eegtorch._errors import InputError
from eegtorch._settings import unused
from eegtorch.compat._arguments import check_names, check_real
from eegtorch.compat._errors import InputRuntimeError, InputTypeError

# Of a batch. What is in memory anyway is fastest in one piece; a generator is there to save memory.
_BYTES_HELD, _BYTES_STREAMED = 2**28, 2**22
_ANNOTATION_COLUMNS = ("annot_onset", "annot_duration", "annot_description")
_PROBED_EPOCHS, _POOLED_BINS, _WEAKEST_SHARE, _LEAST_POWER = 2, 8, 1e-5, 1e-18


def _metadata(data: Any) -> Any:
    """With the annotations added where mne-connectivity adds them, but to a copy."""
    table = data.metadata
    is_wanted = table is None or any(name in table.columns for name in _ANNOTATION_COLUMNS)
    if not is_wanted or getattr(data, "annotations", None) is None:
        return table
    twin = copy.copy(data)
    twin.metadata = None if table is None else table.copy()
    return twin.add_annotations_to_metadata(overwrite=True).metadata


def _is_estimate(part: Any) -> bool:
    return hasattr(part, "transform_data")


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().resolve_conj().numpy()
    return np.asarray(values)


def _parts(epoch: Any) -> list[Any]:
    """An epoch is an array, a source estimate, or several of them, one above the other."""
    if isinstance(epoch, list | tuple):
        parts = [part if _is_estimate(part) else np.atleast_2d(_as_array(part)) for part in epoch]
    else:
        parts = [epoch if _is_estimate(epoch) else _as_array(epoch)]
    shapes = [part.shape for part in parts]
    if any(len(shape) != 2 or 0 in shape for shape in shapes):
        raise InputError(f"Each epoch in data must be 2D, (signals, times), not {shapes[0]}.")
    if len({shape[1] for shape in shapes}) != 1:
        raise InputError(f"The parts of an epoch must have one length, but are {shapes}.")
    return parts


def _rows(parts: list[Any], signals: np.ndarray) -> np.ndarray:
    """A copy of these signals. Of an estimate that is still a kernel, no others are computed."""
    pieces, start = [], 0
    for part in parts:
        part_rows = signals[(signals >= start) & (signals < start + part.shape[0])] - start
        pieces.append(
            part.transform_data(np.asarray, part_rows) if _is_estimate(part) else part[part_rows]
        )
        start += part.shape[0]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class Trials:
    """Epochs, an array, or a list or generator of epochs, of which only the first is read here.

    ``good`` are the signals that are not marked bad, and ``about`` is for the containers.
    ``lazily`` leaves Epochs on disk, where the caller needs no event for each epoch that it gets.
    """

    _kinds = "fiub"

    def __init__(self, data: Any, names: Any = None, *, lazily: bool = False) -> None:
        import mne

        self.about = {"names": names, "events": None, "event_id": None, "metadata": None}
        self.sfreq, self.times = 0.0, np.empty(0)  # until `set_rate`, unless data knows them
        self.n_read, self.is_read = 0, False
        self._whole: np.ndarray | None = None
        self._epochs: Iterator[list[Any]] = iter(())
        bads = []
        if isinstance(data, mne.BaseEpochs):
            samples = iter(data) if lazily and not data.preload else data.get_data(copy=False)
            bads, self.times, data = self._describe(data), data.times, samples
            self._open(data, is_held=isinstance(data, np.ndarray))
        elif hasattr(data, "info") or isinstance(data, str) or not isinstance(data, Iterable):
            raise InputTypeError(
                f"data of the type {type(data).__name__} is not supported here; pass Epochs, an "
                "array, or a list or generator of arrays or source estimates."
            )
        else:
            self._open(data, is_held=isinstance(data, Sized))
            check_names(names, self.n_signals)
        self.good = np.delete(np.arange(self.n_signals), bads)

    def _describe(self, data: Any) -> list[int]:
        """Takes what one of MNE's objects knows, and returns its bad channels."""
        if self.about["names"] is not None and list(self.about["names"]) != data.ch_names:
            unused("data has names of its own", "names")
        self.sfreq = data.info["sfreq"]
        self.about = {"names": data.ch_names, "events": data.events, "event_id": data.event_id}
        self.about["metadata"] = _metadata(data)
        return [data.ch_names.index(name) for name in data.info["bads"]]

    def _open(self, data: Any, is_held: bool) -> None:
        self.is_held = is_held
        if isinstance(data, np.ndarray | Tensor):
            self._whole = _as_array(data)
            if self._whole.ndim != 3 or 0 in self._whole.shape[1:]:
                raise InputError(f"data must be 3D, (epochs, signals, times), not {data.shape}.")
            data = self._whole[:1]
        epochs = map(_parts, data)
        if (first := next(epochs, None)) is None:
            raise InputRuntimeError("data is empty: it holds no epochs.")
        self._epochs = itertools.chain(iter([first]), epochs)
        self.n_signals, self.n_times = sum(part.shape[0] for part in first), first[0].shape[1]
        if not len(self.times):
            self.times = next((part.times for part in first if _is_estimate(part)), self.times)

    def set_rate(self, sfreq: float | None) -> None:
        if self.sfreq:
            if sfreq is not None and not np.isclose(sfreq, self.sfreq):
                unused(f"data has a rate of its own, {self.sfreq:g} Hz", "sfreq")
            return
        if sfreq is None:
            raise InputError("sfreq is needed when data is not Epochs.")
        check_real("sfreq", sfreq)
        positive("sfreq", sfreq, "Hz")
        self.sfreq = float(sfreq)
        if not len(self.times):
            self.times = np.arange(self.n_times) / self.sfreq

    def _checked(self, any_length: bool) -> Iterator[list[Any]]:
        from mne.utils import warn

        compares_times = not any_length
        for k, parts in enumerate(self._epochs):
            signals, times = sum(part.shape[0] for part in parts), parts[0].shape[1]
            if signals != self.n_signals or not (any_length or times == self.n_times):
                raise InputError(
                    f"The epochs of data must be alike, but data[{k}] is {(signals, times)} and "
                    f"data[0] is {(self.n_signals, self.n_times)}."
                )
            for part in filter(_is_estimate, parts):
                if compares_times and len(self.times) and not np.allclose(part.times, self.times):
                    warn(
                        f"The time scales of input estimates differ: one in data[{k}] starts at "
                        f"{part.times[0]:g} s. Those that start at {self.times[0]:g} s are used."
                    )
                    compares_times = False
            yield parts

    def _batches(self, signals: np.ndarray, any_length: bool) -> Iterator[tuple[np.ndarray, bool]]:
        """Each with whether it is the last."""
        if (whole := self._whole) is not None:
            step = max(_BYTES_HELD // (whole[0, 0].nbytes * len(signals)), 1)
            chosen = slice(None) if len(signals) == self.n_signals else signals
            for start in range(0, len(whole), step):
                yield whole[start : start + step, chosen], start + step >= len(whole)
            return
        held: list[np.ndarray] = []
        most = _BYTES_HELD if self.is_held else _BYTES_STREAMED
        for parts in self._checked(any_length):
            epoch = _rows(parts, signals)
            is_like_them = held and (epoch.shape, epoch.dtype) == (held[0].shape, held[0].dtype)
            if held and (not is_like_them or (len(held) + 1) * epoch.nbytes > most):
                batch, held = np.stack(held), []
                yield batch, False
            held.append(epoch)
        batch, held = np.stack(held), []
        yield batch, True

    def batches(
        self, signals: np.ndarray, *, kinds: str = "", any_length: bool = False
    ) -> Iterator[np.ndarray]:
        """``(epochs, signals, ...)`` of these rising ``signals`` and NumPy ``kinds``, once only.

        ``n_read`` and ``is_read`` count the batch that was just given.
        """
        if not len(signals):
            raise InputError("All channels of data are marked bad.")
        kinds = kinds or self._kinds
        for batch, is_last in self._batches(signals, any_length):
            if batch.dtype.kind not in kinds:
                wanted = "float or complex" if "c" in kinds else "real"
                raise InputTypeError(f"The dtype of data must be {wanted}, not {batch.dtype}.")
            self.n_read, self.is_read = self.n_read + len(batch), is_last
            yield batch

    def for_ranks(self, batch: np.ndarray) -> np.ndarray:
        """``(epochs, signals, any)``, whose ranks stand for those of the signals."""
        return batch


def in_double(batch: np.ndarray) -> Tensor:
    wide = np.complex128 if np.iscomplexobj(batch) else np.float64
    return torch.from_numpy(np.require(batch, wide, ["C", "W", "E"]))


def _suits_float32(x: Tensor, span: np.ndarray, keeps_offset: bool) -> bool:
    """Whether the weakest part of the ``span``, in cycles a sample, stands clear of rounding."""
    some, n = x[:: -(-len(x) // _PROBED_EPOCHS)], x.shape[-1]
    centred = some - some.mean(-1, keepdim=True)
    spectrum = torch.fft.rfft(centred * torch.hann_window(n).to(x))
    first = min(round(span.min() * n), max(n // 2 - _POOLED_BINS, 0))
    spectrum = spectrum[..., first : max(round(span.max() * n), first + _POOLED_BINS) + 1]
    power = (spectrum.real.square() + spectrum.imag.square()).sum(0)
    weakest = power.unfold(-1, min(_POOLED_BINS, power.shape[-1]), 1).mean(-1).amin(-1)
    whole = (some if keeps_offset else centred).square().sum((0, -1))
    return bool(((weakest >= _WEAKEST_SHARE * whole) & (whole > _LEAST_POWER)).all())


def on_device(
    batch: np.ndarray, device: torch.device, span: np.ndarray | None, keeps_offset: bool
) -> Tensor:
    """In float32 if that is exact enough for the ``span`` of cycles a sample; else in float64."""
    x = in_double(batch)
    if span is not None and _suits_float32(x, span, keeps_offset):
        single, wide = np.empty(batch.shape, np.float32), x.numpy()
        np.subtract(wide, 0.0 if keeps_offset else wide[..., :1], single, casting="same_kind")
        x = torch.from_numpy(single)
    return x.to(device)
