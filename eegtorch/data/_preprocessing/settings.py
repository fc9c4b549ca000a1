"""The preprocessing settings. Saved models store them under these names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from eegtorch._channels import (
    TEN_TWENTY,
    canonical_name,
    canonical_names,
    component_names,
    find_channels,
    is_electrode,
)
from eegtorch._checks import check_choice, check_count, check_number, is_number, positive
from eegtorch._errors import InputError
from eegtorch.anatomy import atlas_of
from eegtorch.data._io.options import split_names
from eegtorch.data._limits import MAX_SFREQ

_CHANNEL_SETS = {"10-20": TEN_TWENTY, "all": ()}
_REFERENCES = ("average", "local", "laplacian")
_MAX_REJECT_VOLTS = 0.5
_MIN_NOTCH = 5.0
_MAX_SKEW_SECONDS = 0.02
NO_SOURCE: dict[str, Any] = dict.fromkeys(
    ["source", "source_reg", "forward", "regions", "components"]
)


def _each_once(key: str, given: Iterable[Any]) -> tuple[str, ...]:
    names = canonical_names([str(name) for name in given])
    if twice := [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError(f"{key} lists {twice[0]} twice.")
    return tuple(names)


def _channels(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        value = _CHANNEL_SETS.get(value.strip().lower(), split_names(value))
    if is_number(value):
        raise InputError(f"preprocess.channels must be 10-20, all or a list of names, not {value}.")
    return _each_once("preprocess.channels", value)


def _reference(value: Any) -> str | tuple[str, ...] | None:
    if value is None or value in _REFERENCES:
        return value
    names = split_names(value) if isinstance(value, str) else value
    is_list = isinstance(names, Sequence) and len(names) > 0
    # Outside a list, a word that is no electrode is more likely a slip of the pen.
    if not is_list or (isinstance(value, str) and not all(map(is_electrode, names))):
        check_choice("preprocess.reference", value, [*_REFERENCES, "electrodes such as [M1,M2]"])
    return _each_once("preprocess.reference", (canonical_name(str(name)) for name in names))


def _reject(value: Any) -> float | str | None:
    if isinstance(value, str):
        if value != "auto":
            raise InputError(
                f"preprocess.reject must be auto or a number of volts, such as 150e-6, not "
                f"{value!r}."
            )
        return value
    volts = positive("preprocess.reject", value, "volts")
    if volts and volts > _MAX_REJECT_VOLTS:
        raise InputError(f"preprocess.reject is in volts; for {volts:g} µV write {volts:g}e-6.")
    return volts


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


def _path(key: str, value: Any, remedy: str) -> str:
    """Absolute, as a saved model is used from other folders."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{key} must be a path, not {type(value).__name__}; {remedy}.")
    return str(Path(value).expanduser().absolute())


def _regions(value: Any) -> str | tuple[str, ...] | None:
    if value is None or (isinstance(value, str) and value == "lobes"):
        return value
    if isinstance(value, str | os.PathLike) or not isinstance(value, Iterable):
        return _path("preprocess.regions", value, "or give lobes, or a list of regions")
    names = tuple(map(str, value))
    if not names or len(set(names)) < len(names):
        raise InputError(f"preprocess.regions must list some regions, each once, not {value!r}.")
    return tuple(atlas_of(names).points)


def _source(given: Mapping[str, Any]) -> dict[str, Any]:
    values = {key: given[key] for key in NO_SOURCE}
    if values["source"] is None:
        if keys := [key for key, value in values.items() if value is not None]:
            raise InputError(f"preprocess.{keys[0]} needs preprocess.source=lcmv or eloreta.")
        return values
    check_choice("preprocess.source", values["source"], ["lcmv", "eloreta"])
    if given["reference"] in ("local", "laplacian"):
        raise InputError(
            f"preprocess.source needs the electrodes' potentials, which preprocess.reference="
            f"{given['reference']} replaces; set preprocess.reference=null."
        )
    if values["source_reg"] is not None:
        check_number("preprocess.source_reg", values["source_reg"], 1e-8)
        values["source_reg"] = float(values["source_reg"])
    if values["components"] is not None:
        check_count("preprocess.components", values["components"], 1)
        values["components"] = int(values["components"])
    if values["forward"] is not None:
        remedy = "save the model with mne.write_forward_solution"
        values["forward"] = _path("preprocess.forward", values["forward"], remedy)
    return values | {"regions": _regions(values["regions"])}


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
        Use only past samples, as a live stream must. This rules out ``ica``, ``interpolate`` and
        ``reject="auto"``.
    ica : {"eyes", "eog", "iclabel"}, optional
        Remove the independent components that have the map and the size of blinks and eye
        movements, up to 15 Hz; or those that follow the EOG or the frontal channels, which takes
        more brain signal along; or those that ICLabel calls artefacts, which needs the ``iclabel``
        extra.
    interpolate : bool
        Find bad channels and interpolate them from the good ones.
    fill_missing : bool
        Interpolate the ``channels`` that a recording lacks.
    reference : {"average", "local", "laplacian"} or sequence of str, optional
        Subtract the mean of all channels or of each channel's neighbours, or take the surface
        Laplacian in V/m². Or subtract the mean of named electrodes, such as ``["M1", "M2"]`` for
        linked mastoids; they need not be among the ``channels``.
    reject : float or "auto", optional
        Drop windows in which a channel spans more than this many volts (V/m² with the Laplacian).
        ``"auto"`` finds a threshold for each recording, which keeps at least half of its windows.
    baseline : bool or (float, float)
        Subtract each window's mean, or that of ``(start, stop)`` seconds within it.
    source : {"lcmv", "eloreta"}, optional
        Put regions of the cortex in place of the channels, by a beamformer that is fitted to
        each subject's unlabelled EEG, or by eLORETA, which is fitted to nothing. Each recording
        then uses all the sound electrodes that it has, or those among ``channels``.
    source_reg : float, optional
        Its regularisation; by default 0.05 for LCMV and 1/9 for eLORETA.
    forward : str or Path, optional
        An MNE forward model's file, instead of the template head. Here and in ``regions``,
        ``{subject}`` stands for each subject's name.
    regions : str, Path or sequence of str, optional
        By default the 68 of Desikan and Killiany. Or ``"lobes"``; a list of either, such as
        ``["precentral-lh", "occipital-rh"]``; a CSV table of points with the columns ``region``,
        ``x``, ``y`` and ``z``, in the MRI's millimetres; or a folder of ``.label`` files.
    components : int, optional
        The signals for each region. By default one, and three for ``mim``, ``mic`` and ``cacoh``.

    Notes
    -----
    An interpolated channel is a mixture of its neighbours, so its connectivity with them means
    nothing. Filtering and resampling can reverse the direction of Granger causality.

    References
    ----------
    Bigdely-Shamlo et al. 2015 (bad channels); Pion-Tonachini et al. 2019 (ICLabel); Jas et al. 2017
    (rejection thresholds)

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
    reference: str | Sequence[str] | None = None
    reject: float | str | None = None
    baseline: bool | tuple[float, float] = False
    source: str | None = None
    source_reg: float | None = None
    forward: str | None = None
    regions: str | Sequence[str] | None = None
    components: int | None = None

    def __post_init__(self) -> None:
        for key, value in self._plain_values().items():
            object.__setattr__(self, key, value)
        if self.ica is not None:
            check_choice("preprocess.ica", self.ica, ["eyes", "eog", "iclabel"])
        if self.fmin and self.fmax and self.fmin >= self.fmax:
            raise InputError(
                f"preprocess.fmin ({self.fmin:g} Hz) must be below preprocess.fmax ({self.fmax:g})."
            )
        if self.notch and self.notch < _MIN_NOTCH:
            raise InputError("preprocess.notch is the mains frequency, such as 50 or 60.")
        if self.causal and self.source == "lcmv":
            raise InputError(
                "preprocess.source=lcmv is fitted to whole recordings, so it cannot run live or "
                "with preprocess.causal=true; preprocess.source=eloreta can."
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
        values["reject"] = _reject(given["reject"])
        for key in ("causal", "interpolate", "fill_missing"):
            if given[key] not in (None, True):
                raise InputError(f"preprocess.{key} must be true or false, not {given[key]!r}.")
            values[key] = bool(given[key])
        return {
            **values,
            **_source(given),
            "ica": given["ica"],
            "reference": _reference(given["reference"]),
        }

    @property
    def fitted_steps(self) -> tuple[str, ...]:
        """The steps in use that learn from all of an entry's samples."""
        fitted = [key for key in ("ica", "interpolate") if getattr(self, key)]
        if self.skew == "auto" and not self.causal:
            fitted.append("skew")
        if self.reject == "auto":
            fitted.append("reject")
        if self.source == "lcmv":
            fitted.append("source")
        return tuple(fitted)

    @property
    def _adaptive_steps(self) -> tuple[str, ...]:
        """The ``fitted_steps`` that change samples, and a skew that a causal run learns early."""
        if self.causal and self.skew == "auto":
            return ("skew",)
        return tuple(step for step in self.fitted_steps if step != "reject")

    @property
    def _reference_electrodes(self) -> tuple[str, ...]:
        return self.reference if isinstance(self.reference, tuple) else ()

    def _with_reference(self, channels: Sequence[str]) -> list[str]:
        """What a raw signal must hold to give these: they, and then any reference electrodes."""
        named = self._reference_electrodes
        matches = zip(named, find_channels(named, channels), strict=True)
        return [*channels, *(name for name, k in matches if k is None)]

    @property
    def _place_names(self) -> tuple[str, ...]:
        """The regions, or else the ``channels``; none if those are still open."""
        return tuple(atlas_of(self.regions).points if self.source else self.channels or ())

    @property
    def _output_names(self) -> tuple[str, ...]:
        """Those, and then the regions' further components."""
        return tuple(component_names(self._place_names, self.components or 1))

    def _of_model(self, ch_names: Sequence[str], sfreq: float) -> "Preprocessing":
        """The steps that give a trained network its channels and its rate."""
        if not self.source:
            return replace(self, channels=ch_names, sfreq=sfreq)
        if self._output_names != tuple(ch_names):
            raise InputError(f"The regions in {self.regions} are not those of the model any more.")
        return replace(self, sfreq=sfreq)

    def _raw_names(self, ch_names: Sequence[str]) -> list[str]:
        """Of a network's raw signal that names none. Regions can come from any cap."""
        electrodes = self.channels if self.source else ch_names
        return self._with_reference(electrodes) if electrodes else []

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
