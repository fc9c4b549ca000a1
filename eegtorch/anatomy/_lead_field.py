"""What the electrodes of one cap see of each region: in the template, or in the user's own head."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from eegtorch._channels import find_channels
from eegtorch._errors import InputError
from eegtorch._wording import listed, one_line
from eegtorch.anatomy._atlas import SUBJECT, Atlas, atlas_of, own_path
from eegtorch.anatomy._template import electrode_places, scalp_gain, standard_places

FEWEST_ELECTRODES, ENOUGH_ELECTRODES = 3, 32
FEW_ELECTRODES = (
    f"The regions come from fewer than {ENOUGH_ELECTRODES} electrodes, with which a simulated "
    "connection is often put in the wrong pair. Read them as rough places only."
)
_FURTHEST = 0.015  # metres from a region's point to the source that stands for it


@dataclass(frozen=True, eq=False)
class LeadField:
    """``gain`` is (electrodes, sources, orientations), and ``sources`` are (sources, 3) in metres.

    ``members`` is (regions, most): the sources of each region, filled up with -1. ``full_gain`` is
    of all the electrodes that the head has, so that what follows from it is the same on any cap.
    """

    electrodes: list[str]
    regions: list[str]
    gain: np.ndarray
    full_gain: np.ndarray
    sources: np.ndarray
    members: np.ndarray

    @property
    def outward(self) -> np.ndarray:
        """(sources, orientations): the direction that counts as positive."""
        if self.gain.shape[-1] == 1:
            return np.ones((len(self.sources), 1))
        offsets = self.sources - self.sources.mean(0)
        return offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-9)


def _filled_up(members: Sequence[np.ndarray]) -> np.ndarray:
    most = max(map(len, members))
    return np.array([[*sources, *[-1] * (most - len(sources))] for sources in members])


_Places = tuple[tuple[str, bytes], ...]  # names and their points, in a form that a cache takes


def _frozen(places: Mapping[str, np.ndarray]) -> _Places:
    return tuple((name, np.asarray(points, float).tobytes()) for name, points in places.items())


def _stacked(places: _Places) -> np.ndarray:
    return np.frombuffer(b"".join(points for _, points in places)).reshape(-1, 3)


@functools.lru_cache(maxsize=4)
def _gain_everywhere(sources: bytes) -> np.ndarray:
    return scalp_gain(np.frombuffer(sources).reshape(-1, 3), _stacked(_frozen(standard_places())))


@functools.lru_cache(maxsize=16)
def _of_template(electrodes: _Places, regions: _Places) -> LeadField:
    # eLORETA shares the signal out among all sources, so the whole cortex is always among them.
    every = _stacked(regions + _frozen(atlas_of(None).points))
    sources, numbers = np.unique(every, axis=0, return_inverse=True)
    ends = np.cumsum([len(_stacked((region,))) for region in regions])
    return LeadField(
        electrodes=[name for name, _ in electrodes],
        regions=[name for name, _ in regions],
        gain=scalp_gain(sources, _stacked(electrodes)),
        full_gain=_gain_everywhere(sources.tobytes()),
        sources=sources,
        members=_filled_up(np.split(numbers.ravel(), ends)[:-1]),
    )


@functools.lru_cache(maxsize=2)
def _read_forward(path: Path, *_state: int) -> Any:
    import mne

    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception as error:  # a damaged file can end in any
        raise InputError(
            f"{path} is no forward model that MNE can read ({one_line(error)[:200]}); write one "
            "with mne.write_forward_solution."
        ) from error


def _forward_at(pattern: str, subject: str | None) -> Any:
    if SUBJECT in pattern and subject is None:
        raise InputError(f"The forward model {pattern} needs a subject, and here there is none.")
    if not (path := own_path(pattern, subject)).is_file():
        raise InputError(f"There is no forward model {path}; check preprocess.forward.")
    return _read_forward(path, path.stat().st_size, path.stat().st_mtime_ns)


def _by_vertices(forward: Any, vertices: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    left, right = (space["vertno"] for space in forward["src"][:2])
    return {
        name: np.flatnonzero(np.isin(left, region_vertices))
        if name.endswith("-lh")
        else np.flatnonzero(np.isin(right, region_vertices)) + len(left)
        for name, region_vertices in vertices.items()
    }


def _by_nearness(forward: Any, atlas: Atlas) -> dict[str, np.ndarray]:
    import mne

    whose = forward["src"][0].get("subject_his_id") or "fsaverage"
    if atlas.is_shipped and not whose.startswith("fsaverage"):
        raise InputError(
            f"The forward model is of {whose}'s brain, but the built-in regions are fsaverage's. "
            "Give that person's own as preprocess.regions: a folder of .label files, or points."
        )
    to_head = forward["mri_head_t"]
    tree, members = scipy.spatial.KDTree(forward["source_rr"]), {}
    for name, points in atlas.points.items():
        distances, nearest = tree.query(mne.transforms.apply_trans(to_head, points))
        members[name] = np.unique(nearest[distances <= _FURTHEST])
    return members


def _of_forward(forward: Any, ch_names: Sequence[str], atlas: Atlas) -> LeadField:
    from mne.io.constants import FIFF

    eeg = [ch["ch_name"] for ch in forward["info"]["chs"] if ch["kind"] == FIFF.FIFFV_EEG_CH]
    places = zip(ch_names, find_channels(ch_names, eeg), strict=True)
    row_of_electrode = {name: k for name, k in places if k is not None}
    _check_enough(
        ch_names, len(row_of_electrode), f"The forward model's are {listed(eeg) or 'none'}"
    )
    rows = [forward["sol"]["row_names"].index(name) for name in eeg]
    gain = np.asarray(forward["sol"]["data"], float)[rows].reshape(len(eeg), forward["nsource"], -1)
    if gain.shape[-1] == 3:  # Their axes may follow the surface.
        gain = np.einsum("cso,sox->csx", gain, forward["source_nn"].reshape(-1, 3, 3))
    is_on_surface = atlas.vertices and forward["src"].kind in ("surface", "mixed")
    members = (
        _by_vertices(forward, atlas.vertices or {})
        if is_on_surface
        else _by_nearness(forward, atlas)
    )
    if empty := [name for name, sources in members.items() if not len(sources)]:
        raise InputError(
            f"The forward model has no source in the region {listed(empty, 5)}; leave it out, or "
            "check that both are of the same brain."
        )
    return LeadField(
        electrodes=list(row_of_electrode),
        regions=list(members),
        gain=gain[list(row_of_electrode.values())],
        full_gain=gain,
        sources=np.asarray(forward["source_rr"], float),
        members=_filled_up(list(members.values())),
    )


def _check_enough(ch_names: Sequence[str], usable: int, remedy: str) -> None:
    if usable < FEWEST_ELECTRODES:
        raise InputError(
            f"Regions take {FEWEST_ELECTRODES} sound electrodes or more at known places, and there "
            f"are {usable} among {listed(ch_names) or 'none'}. {remedy}."
        )


def lead_field(
    ch_names: Sequence[str],
    locations: Mapping[str, np.ndarray],
    forward: Any = None,
    regions: str | Sequence[str] | None = None,
    subject: str | None = None,
) -> LeadField:
    """Of those channels that the head has a place for. ``forward`` is MNE's, or its file."""
    atlas = atlas_of(regions, subject)
    if forward is None:
        places = electrode_places(ch_names, locations)
        remedy = "Give their 10-05 names as read.ch_names or read.rename, or a file with positions"
        _check_enough(ch_names, len(places), remedy)
        return _of_template(_frozen(places), _frozen(atlas.points))
    if isinstance(forward, str):
        forward = _forward_at(forward, subject)
    if not (isinstance(forward, Mapping) and "sol" in forward):
        raise InputError(
            f"forward must be an mne.Forward or its file, not {type(forward).__name__}."
        )
    return _of_forward(forward, ch_names, atlas)


def files_of_head(forward: str | None, regions: Any, subject: str) -> list[Path]:
    """The user's own files that a subject's lead field rests on."""
    paths = [
        own_path(setting, subject) for setting in (forward, regions) if isinstance(setting, str)
    ]
    inner = [label for path in paths if path.is_dir() for label in sorted(path.glob("*.label"))]
    return [path for path in (*paths, *inner) if path.is_file()]
