"""FreeSurfer's average head as a three-layer boundary element model, from the files in MNE."""

import functools
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from eegtorch._channels import canonical_name, fitted_sphere, is_lettered_cap
from eegtorch._errors import InputError
from eegtorch._files import digest_of, whole
from eegtorch._wording import LOG

CONDUCTIVITIES = (0.3, 0.006, 0.3)  # of the brain, the skull and the scalp in S/m, as in MNE
_FORMAT = 1  # raise it when the same points come to give another gain
_VERTICES = 642  # the first of the inner skull's, which are spread evenly
_SKULL_SHARE = 0.45  # of the way from the inner skull to the scalp
_CENTRE = np.array([0.0, -0.02, 0.01])
_EARS, _FEWEST_FOR_A_SPHERE = ("A1", "A2", "M1", "M2"), 4


class _Layers(NamedTuple):
    """Two surfaces with their vertices on the same rays from the centre."""

    inner: np.ndarray
    scalp: np.ndarray
    triangles: np.ndarray


def _shipped_by_mne(name: str) -> Path:
    import mne

    return Path(mne.__file__).parent / "data" / "fsaverage" / f"fsaverage-{name}.fif"


def _where_rays_meet(points: np.ndarray, vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """(points, vertices): the weights of the corners where a ray from the centre first leaves."""
    to_corners = np.linalg.inv(vertices[triangles] - _CENTRE)
    weights = np.zeros((len(points), len(vertices)))
    for row, point in zip(weights, points, strict=True):
        shares = (point - _CENTRE) @ to_corners
        nearness = np.where((shares >= -1e-9).all(1), shares.sum(1), 0)
        hit = nearness.argmax()
        row[triangles[hit]] = shares[hit] / nearness[hit]
    return weights


@functools.cache
def _layers() -> _Layers:
    import mne

    inner, head = (
        mne.read_bem_surfaces(_shipped_by_mne(name), verbose="error")[0]
        for name in ("inner_skull-bem", "head")
    )
    vertices = inner["rr"][:_VERTICES]
    rays = (vertices - _CENTRE) / np.linalg.norm(vertices - _CENTRE, axis=1, keepdims=True)
    triangles = scipy.spatial.ConvexHull(rays).simplices
    faces_inwards = np.linalg.det(rays[triangles]) < 0
    triangles[faces_inwards] = triangles[faces_inwards, ::-1]
    scalp = _where_rays_meet(vertices, head["rr"], head["tris"]) @ head["rr"]
    return _Layers(vertices, scalp, triangles)


def template_forward(
    points: np.ndarray,
    electrodes: Mapping[str, np.ndarray],
    conductivities: Sequence[float] = CONDUCTIVITIES,
    warp: np.ndarray | None = None,
) -> Any:
    """MNE's ``Forward`` for free dipoles. All places are in metres, in the MRI's coordinates.

    The matrix ``warp`` gives the head another shape, to simulate a different person.
    """
    import mne
    from mne.io.constants import FIFF

    inner, scalp, triangles = _layers()
    warp = np.eye(3) if warp is None else warp
    shells = {
        FIFF.FIFFV_BEM_SURF_ID_HEAD: scalp,
        FIFF.FIFFV_BEM_SURF_ID_SKULL: inner + _SKULL_SHARE * (scalp - inner),
        FIFF.FIFFV_BEM_SURF_ID_BRAIN: inner,
    }
    mesh = {"tris": triangles, "np": len(inner), "ntri": len(triangles)}
    # MNE starts Numba's pool, which resets the thread count that torch shares. This restores it.
    with mne.use_log_level("error"), threadpool_limits():
        surfaces = [
            mne.surface.complete_surface_info(
                mesh
                | {"id": k, "sigma": sigma, "rr": rr @ warp, "coord_frame": FIFF.FIFFV_COORD_MRI}
            )
            for (k, rr), sigma in zip(shells.items(), conductivities[::-1], strict=True)
        ]
        upwards = np.tile([0.0, 0.0, 1.0], (len(points), 1))
        sources = mne.setup_volume_source_space(pos={"rr": points @ warp, "nn": upwards})
        places = {name: place @ warp for name, place in electrodes.items()}
        info = mne.create_info(list(places), 1.0, "eeg")
        info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
        return mne.make_forward_solution(info, None, sources, mne.make_bem_solution(surfaces))


def cache_folder() -> Path:
    if folder := os.environ.get("EEGTORCH_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eegtorch"


def _solved(points: np.ndarray) -> np.ndarray:
    inner, scalp, triangles = _layers()
    edges = _where_rays_meet(points + 1e-9, inner, triangles) @ inner
    is_outside = np.linalg.norm(points - _CENTRE, axis=1) >= np.linalg.norm(edges - _CENTRE, axis=1)
    if is_outside.any():
        place = ", ".join(f"{1000 * value:g}" for value in points[is_outside][0])
        raise InputError(
            f"The regions' point ({place}) lies outside the template's skull; give points in "
            "fsaverage's (MNI) millimetres, or your own forward model."
        )
    LOG.info("Computing the head model, which is then kept in %s.", cache_folder())
    forward = template_forward(points, {f"v{k}": place for k, place in enumerate(scalp)})
    return np.asarray(forward["sol"]["data"], np.float32).reshape(len(scalp), len(points), 3)


@functools.lru_cache(maxsize=4)
def _at_vertices(points: bytes) -> np.ndarray:
    """(the scalp's vertices, points, 3). It serves every cap, and is kept on disk."""
    import mne

    places = np.frombuffer(points).reshape(-1, 3)
    path = cache_folder() / f"head-{digest_of([_FORMAT, mne.__version__, points.hex()])}.npz"
    # The archive's checksum tells a damaged file, which can end in any error.
    with suppress(Exception), path.open("rb") as file:
        return np.asarray(np.load(file)["gain"]).reshape(_VERTICES, len(places), 3)
    gain = _solved(places)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole(path) as part, part.open("wb") as written:
            np.savez(written, gain=gain)
    except OSError as error:
        LOG.warning(
            "The head model cannot be kept in %s (%s); name another folder in the environment "
            "variable EEGTORCH_CACHE.",
            *(path.parent, error.strerror),
        )
    return gain


def scalp_gain(points: np.ndarray, electrodes: np.ndarray) -> np.ndarray:
    """(electrodes, points, 3) in V per A m. As in MNE, it is linear between vertices."""
    _, scalp, triangles = _layers()
    weights = _where_rays_meet(electrodes, scalp, triangles)
    return np.tensordot(weights, _at_vertices(np.ascontiguousarray(points, float).tobytes()), 1)


@functools.cache
def standard_places() -> dict[str, np.ndarray]:
    import mne

    fitted, classic = (
        mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
        for name in ("fsaverage_1005", "colin27_1005")
    )
    return dict(fitted) | {name: classic[name] for name in _EARS}


def _fitted_to_template(locations: np.ndarray) -> np.ndarray:
    """Each in the same direction from the head's centre, whatever the file's origin and unit."""
    import mne

    to_mri = mne.read_trans(_shipped_by_mne("trans"), verbose="error")["trans"][:3, :3]
    directions = (locations - fitted_sphere(locations)) @ to_mri.T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    _, scalp, triangles = _layers()
    places = _CENTRE + 0.1 * directions
    for _ in range(5):  # A sphere's centre depends on the part of the head that the cap covers.
        places = _where_rays_meet(places, scalp, triangles) @ scalp
        centre = fitted_sphere(places)
        places = centre + directions * np.linalg.norm(places - centre, axis=1, keepdims=True)
    return places


def electrode_places(
    ch_names: Sequence[str], locations: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Of those that have one: by their names or, if that places more, by ``locations``."""
    standard = {} if is_lettered_cap(ch_names) else standard_places()
    named = {n: standard[canonical_name(n)] for n in ch_names if canonical_name(n) in standard}
    located = [name for name in ch_names if name in locations]
    if len(located) <= len(named) or len(locations) < _FEWEST_FOR_A_SPHERE:
        return named
    fitted = _fitted_to_template(np.array(list(locations.values()), float))
    places = dict(zip(locations, fitted, strict=True))
    return {name: places[name] for name in located}
