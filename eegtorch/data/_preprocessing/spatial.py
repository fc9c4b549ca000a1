"""Steps across channels: choosing, interpolating and referencing them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegtorch._channels import (
    channel_indices,
    find_channels,
    fitted_sphere,
    is_electrode,
    is_lettered_cap,
    positions,
)
from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._preprocessing.settings import Preprocessing

_HEAD_RADIUS = 0.095
_MIN_SOURCES = 3
_NEIGHBOURS = 4
_NEIGHBOUR_REACH = 1.6  # times the distance to the nearest electrode


def _on_sphere(points: np.ndarray) -> np.ndarray:
    """Directions from the centre of the sphere that fits the points best."""
    centred = points - fitted_sphere(points)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True)


def info_at(points: np.ndarray, sfreq: float) -> Any:
    """An MNE ``Info`` for EEG channels at these unit vectors, named by their index."""
    import mne

    info = mne.create_info(len(points), sfreq, "eeg", verbose="error")
    places = dict(zip(info.ch_names, points * _HEAD_RADIUS, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return info.set_montage(montage, verbose="error")


@functools.lru_cache(maxsize=32)
def _spline(points: tuple[tuple[float, ...], ...], n_sources: int) -> np.ndarray:
    import mne

    # Interpolating unit impulses gives the weights of MNE's spherical splines.
    impulses = np.eye(len(points), n_sources)
    raw = mne.io.RawArray(impulses, info_at(np.array(points), 1.0), verbose="error")
    raw.info["bads"] = raw.ch_names[n_sources:]
    return raw.interpolate_bads(origin=(0.0, 0.0, 0.0), verbose="error").get_data()[n_sources:]


@functools.lru_cache(maxsize=32)
def _laplacian(points: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """MNE's current source density (Perrin et al. 1989) as a matrix, from volts to V/m²."""
    import mne

    raw = mne.io.RawArray(np.eye(len(points)), info_at(np.array(points), 1.0), verbose="error")
    sphere = 0.0, 0.0, 0.0, _HEAD_RADIUS
    return mne.preprocessing.compute_current_source_density(raw, sphere, verbose="error").get_data()


def _local_average(points: np.ndarray) -> np.ndarray:
    # Rounded, so that neighbours at equal distances are treated alike on both sides.
    distance = np.linalg.norm(points[:, None] - points, axis=-1).round(3)
    np.fill_diagonal(distance, np.inf)
    ranked = np.sort(distance, axis=1)
    fourth = ranked[:, min(_NEIGHBOURS, len(points) - 1) - 1]
    near = distance <= np.minimum(fourth, _NEIGHBOUR_REACH * ranked[:, 0])[:, None]
    return np.eye(len(points)) - near / near.sum(1, keepdims=True)


def _places(wanted: Sequence[str], present: Sequence[str]) -> list[int]:
    return [k for k in find_channels(wanted, present) if k is not None]


class ChannelMap:
    """From a source's channels to those of the settings.

    ``rows`` are the source's channels to read and filter, and ``sources`` their names; ``apply``
    turns them into ``names``, interpolated and referenced. Reference electrodes are among the
    ``sources`` even if they are not among the ``names``.
    """

    def __init__(
        self,
        settings: Preprocessing,
        present: Sequence[str],
        source: str,
        locations: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.names = list(settings.channels or present)
        self._source, self._locations, self._reference = source, locations or {}, settings.reference
        self._is_lettered = is_lettered_cap(present)
        self._electrodes = settings._reference_electrodes
        self._wanted = settings._with_reference(self.names)
        if not settings.fill_missing:
            self._check_reference(present)
        indices = find_channels(self._wanted, present)
        if self._is_lettered and all(map(is_electrode, self._wanted)):
            self._check_sites([k for k in indices if k is not None], present)
        self._missing = [name for name, k in zip(self._wanted, indices, strict=True) if k is None]
        if self._missing and settings.fill_missing:
            placed = np.flatnonzero(np.isfinite(positions(present)[:, 0])).tolist()
            self.rows = sorted({*placed, *(k for k in indices if k is not None)})
        else:
            self.rows = channel_indices(self._wanted, present, source)
        self.sources = [present[k] for k in self.rows]
        if len(set(self.rows)) < len(self.rows):
            raise InputError(f"Two of the channels {listed(self._wanted)} are one in {source}.")
        if self._reference and len(self._wanted) < 2:
            raise InputError(f"preprocess.reference needs two channels or more; {source} has one.")
        self._named = _places(self._electrodes, self._wanted)
        self.reference_rows = _places(self._electrodes, self.sources)
        self.set_bads(())
        if self._missing:
            LOG.warning(
                "%s lacks %d of %d channels, which are interpolated from the rest and so carry "
                "no information of their own: %s.",
                *(source, len(self._missing), len(self._wanted), listed(self._missing)),
            )

    def _check_reference(self, present: Sequence[str]) -> None:
        matches = zip(self._electrodes, find_channels(self._electrodes, present), strict=True)
        if absent := [name for name, k in matches if k is None]:
            raise InputError(
                f"preprocess.reference names {listed(absent)}, but the EEG channels of "
                f"{self._source} are {listed(present)}. Choose among those, or give the electrode "
                "that name with read.rename."
            )

    def _check_sites(self, rows: list[int], present: Sequence[str]) -> None:
        """Those that stand in their bundle's count have not been renamed by the user."""
        counted = {
            f"{name[0]}{int(name[1:]) - 1}": k
            for k, name in enumerate(present)
            if name[1:].isdecimal()
        }
        in_bundle = {k - 1 for name, k in counted.items() if k and present[k - 1] == name}
        mistaken = [present[k] for k in rows if k in in_bundle]
        self._is_lettered = bool(mistaken)
        if mistaken:
            LOG.warning(
                "%s is from a cap with lettered bundles, such as BioSemi's: its %s are not the "
                "10-20 sites of those names. Name the right electrodes with read.rename.",
                *(self._source, listed(mistaken)),
            )

    def points(self, names: Sequence[str]) -> np.ndarray:
        """Standard positions, or the file's own if they cover channels that have none."""
        standard = positions(names) * (np.nan if self._is_lettered else 1)
        digitised = self._locations
        if np.isfinite(standard).all() or len(digitised) < 4 or not set(names) <= set(digitised):
            return standard
        directions = dict(
            zip(digitised, _on_sphere(np.array(list(digitised.values()))), strict=True)
        )
        return np.array([directions[name] for name in names])

    def placed(self, names: Sequence[str], purpose: str) -> np.ndarray:
        """The positions of channels that must all have one."""
        points = self.points(names)
        if unknown := [name for name, p in zip(names, points, strict=True) if np.isnan(p[0])]:
            raise InputError(
                f"{purpose} needs the position of {listed(unknown)} in {self._source}; give them "
                "10-05 names with read.rename, or leave them out with preprocess.channels."
            )
        return points

    def outputs(self, rows: Sequence[int]) -> list[int]:
        """Which of the ``names`` these of the ``sources`` are, unless they are interpolated."""
        order = self._order[: len(self.names)]
        return [j for j, k in enumerate(order) if k in rows and j not in self._targets]

    def _set_reference(self, unused: Sequence[int]) -> None:
        left_out = self.outputs(unused)
        sound = [j for j in range(len(self.names)) if j not in left_out]
        self._sound, self._matrix = sound if left_out else None, None
        if self._reference and not self._electrodes and len(sound) < 2:
            raise InputError(
                f"preprocess.reference needs two sound channels or more, but in {self._source} "
                f"{listed([self.names[j] for j in left_out])} are flat or marked bad."
            )
        if self._reference in ("local", "laplacian"):
            points = self.placed(self.names, f"preprocess.reference={self._reference}")[sound]
            is_local = self._reference == "local"
            self._matrix = (
                _local_average(points) if is_local else _laplacian(tuple(map(tuple, points)))
            )

    def set_bads(
        self, bads: Sequence[int], marked: Sequence[int] = (), dead: Sequence[int] = ()
    ) -> None:
        """Interpolate these of the ``sources`` too, and build on none that is marked or dead.

        But a dead electrode may be a named reference: that is how files store their own.
        """
        if spoilt := [self.sources[k] for k in marked if k in self.reference_rows]:
            raise InputError(
                f"The reference electrode {listed(spoilt)} is marked bad or empty in "
                f"{self._source}; choose another preprocess.reference, or replace it with "
                "preprocess.interpolate=true."
            )
        unused, indices = [*marked, *dead], find_channels(self._wanted, self.sources)
        self._targets = [j for j, k in enumerate(indices) if k is None or k in bads]
        self._order = [k or 0 for k in indices]
        self._set_reference(unused)
        if not self._targets:
            return
        lost = [self._wanted[j] for j in self._targets]
        self.placed(lost, "Interpolation")
        points = self.points([*self.sources, *lost])
        placed = np.isfinite(points[: len(self.sources), 0])
        self._good = [
            k for k in range(len(self.sources)) if placed[k] and k not in {*bads, *unused}
        ]
        if len(self._good) < _MIN_SOURCES:
            raise InputError(
                f"{self._source} has {len(self._good)} good channels with 10-05 names, and "
                f"interpolating {listed(lost)} takes {_MIN_SOURCES}; name its electrodes with "
                "read.ch_names or read.rename, or use other recordings."
            )
        used = np.vstack([points[self._good], points[len(self.sources) :]])
        self._weights = _spline(tuple(map(tuple, used)), len(self._good))

    def matrix(self) -> np.ndarray | None:
        """What ``apply`` multiplies by; None if it changes nothing."""
        identity = np.eye(len(self.rows))
        matrix = self.apply(identity)
        return None if matrix is identity else matrix

    def apply(self, data: np.ndarray) -> np.ndarray:
        """``(sources, times)`` to ``(names, times)``. The input is left as it is."""
        result = data
        if self._targets or self._order != list(range(len(data))):
            result = data[self._order]
        if self._targets:
            result[self._targets] = self._weights @ data[self._good]
        if self._reference is None:
            return result
        named = result[self._named] if self._named else None
        result = result[: len(self.names)]
        sound = result if self._sound is None else result[self._sound]
        if self._matrix is not None:
            sound = self._matrix @ sound
        else:
            sound = sound - (sound if named is None else named).mean(0)
        if self._sound is None:
            return sound
        result = result.astype(sound.dtype)  # As in MNE, the others stay as they were recorded.
        result[self._sound] = sound
        return result
