"""The preprocessing settings. Saved models store them under these names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from eegtorch._channels import TEN_TWENTY, canonical_names
from eegtorch._checks import check_choice, is_number, positive
from eegtorch._errors import InputError
from eegtorch.data._io.options import split_names
from eegtorch.data._limits import MAX_SFREQ

_CHANNEL_SETS = {"10-20": TEN_TWENTY, "all": ()}
_MAX_REJECT_VOLTS = 0.5
_MIN_NOTCH = 5.0
_MAX_SKEW_SECONDS = 0.02


def _channels(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        value = _CHANNEL_SETS.get(value.strip().lower(), split_names(value))
    if is_number(value):
        raise InputError(f"preprocess.channels must be 10-20, all or a list of names, not {value}.")
    names = canonical_names([str(name) for name in value])
    if twice := [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError(f"preprocess.channels lists {twice[0]} twice.")
    return tuple(names)


def _baseline(value: Any) -> bool | tuple[float, float]:
    if value is None or isinstance(value, bool):
        return bool(value)
    is_pair = isinstance(value, Sequence) and len(value) == 2 and all(map(is_number, value))
    if not is_pair or not 0 <= value[0] < value[1]:
        raise InputError(
            "preprocess.baseline must be true, false or [start,stop] in seconds from the window's "
            f"start, not {value!r}. For a baseline before the cue, make windows.offset negative."
        )
    return float(value[0]), float(value[1])


def _skew(value: Any) -> Any:
    if value is None or value is False:
        return value
    if isinstance(value, str) or not isinstance(value, Iterable):
        if value not in ("auto", True):
            raise InputError(
                "preprocess.skew must be null, false, auto, or the channels' delays in seconds as "
                f"a list or as {{C3:0.001,C4:0.002}}, not {value!r}."
            )
        return "auto"
    delays = list(value.values() if isinstance(value, Mapping) else value)
    if wrong := [d for d in delays if not is_number(d) or abs(d) > _MAX_SKEW_SECONDS]:
        raise InputError(
            f"preprocess.skew takes delays in seconds, up to {_MAX_SKEW_SECONDS:g}, not "
            f"{wrong[0]!r}; divide parts of a sample by the sampling rate."
        )
    seconds = tuple(map(float, delays))
    named = isinstance(value, Mapping)
    return (dict(zip(map(str, value), seconds, strict=True)) if named else seconds) or False


@dataclass(frozen=True, kw_only=True)
class Preprocessing:
    """The preprocessing steps, in the order in which they run.

    ``None`` switches a step off, or keeps what the recording has.

    Parameters
    ----------
    channels : sequence of str, "10-20" or "all", optional
        The channels to keep. ``None`` leaves the choice to the data set.
    skew : mapping, sequence of float, "auto" or False, optional
        How many seconds late the amplifier samples each channel, by name or in the recording's
        order, or ``"auto"`` to estimate that. ``None`` takes the data set's known delays, if it
        has any, and ``False`` corrects nothing.
    sfreq : float, optional
        The rate to resample to, in Hz.
    notch : float, optional
        The mains frequency in Hz, which is removed with its harmonics.
    fmin, fmax : float, optional
        The high-pass and the low-pass edge in Hz, of fourth-order Butterworth filters that run
        forwards and backwards.
    causal : bool
        Use only past samples, as a live stream must. This rules out ``ica`` and ``interpolate``.
    ica : {"eog", "iclabel"}, optional
        Remove the independent components that follow the eyes, or those that ICLabel calls
        artefacts, which needs the ``iclabel`` extra.
    interpolate : bool
        Find bad channels and interpolate them from the good ones.
    fill_missing : bool
        Interpolate the ``channels`` that a recording lacks.
    reference : {"average", "local", "laplacian"}, optional
        Subtract the mean of all channels or of each channel's neighbours, or take the surface
        Laplacian in V/m².
    reject : float, optional
        Drop windows in which a channel spans more than this many volts (V/m² with the Laplacian).
    baseline : bool or (float, float)
        Subtract each window's mean, or that of ``(start, stop)`` seconds within it.

    Notes
    -----
    An interpolated channel is a mixture of its neighbours, so its connectivity with them means
    nothing. Filtering and resampling can reverse the direction of Granger causality.

    References
    ----------
    Bigdely-Shamlo et al. 2015 (bad channels); Pion-Tonachini et al. 2019 (ICLabel)

    Examples
    --------
    >>> from eegtorch.data import Preprocessing
    >>> steps = Preprocessing(channels=["t3", "CZ"], notch=50, fmin=1, reject=150e-6)
    >>> steps.channels, steps.fitted_steps
    (('T7', 'Cz'), ())
    """

    channels: Sequence[str] | None = None
    skew: Mapping[str, float] | Sequence[float] | str | bool | None = field(
        default=None, hash=False
    )
    sfreq: float | None = None
    notch: float | None = None
    fmin: float | None = None
    fmax: float | None = None
    causal: bool = False
    ica: str | None = None
    interpolate: bool = False
    fill_missing: bool = False
    reference: str | None = None
    reject: float | None = None
    baseline: bool | tuple[float, float] = False

    def __post_init__(self) -> None:
        for key, value in self._plain_values().items():
            object.__setattr__(self, key, value)
        if self.reference is not None:
            check_choice("preprocess.reference", self.reference, ["average", "local", "laplacian"])
        if self.ica is not None:
            check_choice("preprocess.ica", self.ica, ["eog", "iclabel"])
        if self.fmin and self.fmax and self.fmin >= self.fmax:
            raise InputError(
                f"preprocess.fmin ({self.fmin:g} Hz) must be below preprocess.fmax ({self.fmax:g})."
            )
        if self.notch and self.notch < _MIN_NOTCH:
            raise InputError("preprocess.notch is the mains frequency, such as 50 or 60.")
        if self.reject and self.reject > _MAX_REJECT_VOLTS:
            raise InputError(
                f"preprocess.reject is in volts; for {self.reject:g} µV write {self.reject:g}e-6."
            )
        if self.causal and self.fitted_steps:
            raise InputError(
                f"preprocess.{self.fitted_steps[0]} needs the whole recording, so it cannot be "
                "combined with preprocess.causal=true; switch one of them off."
            )

    def _plain_values(self) -> dict[str, Any]:
        values: dict[str, Any] = {"baseline": _baseline(self.baseline), "skew": _skew(self.skew)}
        values["channels"] = None if self.channels is None else _channels(self.channels)
        given = {key: None if value is False else value for key, value in vars(self).items()}
        for key in ("sfreq", "notch", "fmin", "fmax"):
            values[key] = positive(f"preprocess.{key}", given[key], "Hz", MAX_SFREQ)
        values["reject"] = positive("preprocess.reject", given["reject"], "volts")
        for key in ("causal", "interpolate", "fill_missing"):
            if given[key] not in (None, True):
                raise InputError(f"preprocess.{key} must be true or false, not {given[key]!r}.")
            values[key] = bool(given[key])
        return {**values, "ica": given["ica"], "reference": given["reference"]}

    @property
    def fitted_steps(self) -> tuple[str, ...]:
        """The steps in use that learn from all of an entry's samples."""
        fitted = [key for key in ("ica", "interpolate") if getattr(self, key)]
        return (*fitted, *["skew"] * (self.skew == "auto" and not self.causal))

    @property
    def _adaptive_steps(self) -> tuple[str, ...]:
        """The ``fitted_steps``, and a skew that a causal run learns from the first seconds."""
        if self.causal and self.skew == "auto":
            return ("skew",)
        return self.fitted_steps

    def _baseline_samples(self, n_times: int, sfreq: float) -> slice:
        first, last = 0, n_times
        if isinstance(self.baseline, tuple):
            first, last = (round(edge * sfreq) for edge in self.baseline)
        if not first < last <= n_times:
            raise InputError(
                f"preprocess.baseline must lie within the window's {n_times / sfreq:g} s "
                "and span a sample or more."
            )
        return slice(first, last)
