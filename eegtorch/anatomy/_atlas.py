"""Regions as points in the brain: the shipped Desikan-Killiany atlas, or the user's own."""

import csv
import functools
import glob
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegtorch._channels import region_of, side_of_region
from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._table_numbers import decimal_mark, number
from eegtorch._tables import read_table
from eegtorch._wording import one_line

SUBJECT = "{subject}"
_FOLDER = Path(__file__).parent
_COLUMNS = {"region": ("roi", "label", "name"), "x": (), "y": (), "z": ()}
# From front to back. The lobes are FreeSurfer's, with the cingulate and the insula apart.
_MEMBERS = {
    "frontal": "frontalpole medialorbitofrontal lateralorbitofrontal parsorbitalis "
    "rostralmiddlefrontal parstriangularis superiorfrontal parsopercularis caudalmiddlefrontal "
    "precentral paracentral",
    "cingulate": "rostralanteriorcingulate caudalanteriorcingulate posteriorcingulate "
    "isthmuscingulate",
    "insula": "insula",
    "temporal": "temporalpole entorhinal superiortemporal transversetemporal middletemporal "
    "parahippocampal inferiortemporal bankssts fusiform",
    "parietal": "postcentral supramarginal precuneus superiorparietal inferiorparietal",
    "occipital": "lingual cuneus pericalcarine lateraloccipital",
}
LOBES = {lobe: tuple(members.split()) for lobe, members in _MEMBERS.items()}


class Atlas(NamedTuple):
    """Each region's ``points`` in metres, in the MRI's coordinates.

    Those from FreeSurfer's labels also have their ``vertices`` on the subject's surface.
    """

    points: dict[str, np.ndarray]
    vertices: dict[str, np.ndarray] | None = None
    is_shipped: bool = False


def lobe_of(name: str) -> str:
    """Nothing for a name that is neither the shipped atlas's nor a lobe's."""
    bare = region_of(name)[:-3] if side_of_region(name) else ""
    return next((lobe for lobe, members in LOBES.items() if bare in (lobe, *members)), "")


def _read_table(path: Path) -> dict[str, np.ndarray]:
    points = defaultdict(list)
    table = read_table(path, [*_COLUMNS], _COLUMNS)
    mark = decimal_mark(table, ("x", "y", "z"))
    for line, cells in table.rows:
        name = cells["region"]
        point = np.array([number(cells[key], f"line {line}: {key}", mark) for key in "xyz"], float)
        if not (name and np.isfinite(point).all()):
            raise ValueError(f"line {line} lacks a name or a number")
        side = "" if side_of_region(name) else "-lh" if point[0] < 0 else "-rh"
        points[name + side].append(point / 1000)
    if points and max(np.abs(region_points).max() for region_points in points.values()) < 1e-3:
        raise ValueError("its points seem to be in metres; give millimetres")
    return {name: np.array(region_points) for name, region_points in points.items()}


def _read_labels(folder: Path) -> Atlas:
    import mne

    labels = [mne.read_label(path, verbose="error") for path in sorted(folder.glob("*.label"))]
    labels.sort(key=lambda label: label.name)
    return Atlas({k.name: k.pos for k in labels}, {k.name: k.vertices for k in labels})


@functools.cache
def _shipped() -> dict[str, np.ndarray]:
    return _read_table(_FOLDER / "desikan_killiany.csv")


@functools.cache
def _whole_lobes() -> dict[str, np.ndarray]:
    return {
        f"{lobe}-{side}": np.vstack([_shipped()[f"{name}-{side}"] for name in members])
        for lobe, members in LOBES.items()
        for side in ("lh", "rh")
    }


def own_path(pattern: str, subject: str | None) -> Path:
    """Without a subject, any one's file will do."""
    if SUBJECT in pattern and subject is None:
        anyone = glob.escape(pattern).replace(SUBJECT, "*")
        return Path(min(glob.glob(anyone), default=pattern))  # noqa: PTH207
    return Path(pattern.replace(SUBJECT, subject or ""))


def _read_atlas(path: Path) -> Atlas:
    if not path.exists():
        raise InputError(
            f"There is no file or folder {path}. The regions are lobes, a list such as "
            "[precentral-lh,cuneus-rh], a CSV table of points, or a folder of .label files."
        )
    try:
        atlas = _read_labels(path) if path.is_dir() else Atlas(_read_table(path))
    except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
        reason = one_line(error).rstrip(".")
        raise InputError(f"The regions in {path} cannot be read: {reason}.") from error
    if not atlas.points:
        raise InputError(f"{path} holds no region: neither rows of points nor .label files.")
    return atlas


def atlas_of(regions: str | Sequence[str] | None, subject: str | None = None) -> Atlas:
    """All 68 regions, "lobes", some of either by name, or those of a table or a folder."""
    if regions is None or regions == "lobes":
        return Atlas(_whole_lobes() if regions else _shipped(), is_shipped=True)
    if isinstance(regions, str):
        return _read_atlas(own_path(regions, subject))
    points_by_region = _shipped() | _whole_lobes()
    for name in regions:
        check_choice("region", name, points_by_region)
    return Atlas({name: points_by_region[name] for name in regions}, is_shipped=True)


def centres_of(names: Sequence[str], atlas: Atlas | None = None) -> np.ndarray:
    """(names, 3) in metres; NaN for what is no region."""
    points_by_region = atlas.points if atlas else _shipped() | _whole_lobes()
    absent = np.full((1, 3), np.nan)
    return np.array(
        [points_by_region.get(region_of(name), absent).mean(0) for name in names]
    ).reshape(-1, 3)


@functools.cache
def outline(view: str) -> np.ndarray:
    """The left hemisphere's, in metres: x and y from the "top", or y and z from the "side"."""
    with (_FOLDER / "outlines.csv").open(encoding="utf-8", newline="") as file:
        return np.array([row[1:] for row in csv.reader(file) if row[0] == view], float) / 1000
