"""Channel names and scalp positions."""

import functools
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegtorch._checks import as_list, check_choice
from eegtorch._errors import InputError
from eegtorch._wording import SEE_INSPECT, listed

TEN_TWENTY = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
_ROWS = "N NFp Fp AFp AF AFF F FFC FFT FC FT FCC FTT C T CCP TTP CP TP CPP TPP P PPO PO POO O OI I"
_PLACES = ("z", *(f"{number}{half}" for number in range(1, 11) for half in ("", "h")))
MIDLINE, _CENTRE = 0.02, 0.25  # on the unit sphere
_EARS = ("A1", "A2", "M1", "M2")
# Spelled out here, because asking MNE's montage would cost its import for every table.
_SPELLINGS = {
    **{(row + place).lower(): row + place for row in _ROWS.split() for place in _PLACES},
    **{name.lower(): name for name in (*_EARS, "CB1", "CB2")},
    **{"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"},
}
# Left-hand sites that the 10-05 system lacks, placed approximately.
_OFF_GRID = {
    ("A1", "A2"): (-0.85, 0.0, -0.53),
    ("M1", "M2"): (-0.78, -0.34, -0.53),
    ("T1", "T2"): (-0.9, 0.4, -0.17),
    ("CB1", "CB2"): (-0.4, -0.8, -0.45),
}
_PREFIX = re.compile(r"^(EEG|POL(?=\s)|RAW(?=_))[\s_.:-]*", re.IGNORECASE)
_UNIT = re.compile(r"\s*[(\[]\s*[nuμm]?V\s*[)\]]$|[\s_][nuμm]V$", re.IGNORECASE)
_EARS_TOGETHER = r"[AM]12|[AM][12]([+/]?[AM][12])?"
# Clinical systems name the reference after each electrode: an ear, an average, or an input.
_REFERENCE = re.compile(
    rf"[\s.]*[-_:\s/]\s*(\w*REF\w*|C?LE|LER|RE|AR|AV[EGR]?|AVERAGE|CAR|[LR]M|AA|ORG|G\d\d?|GND|"
    rf"CMS|COM|LINKED|LNK|EARS?|{_EARS_TOGETHER})$|(?<=[\dz])(REF|{_EARS_TOGETHER})$",
    re.IGNORECASE,
)
_COMPONENT = re.compile(r"(?<=-[lr]h) #\d+$")
_SIDE, _OTHER_SIDE = re.compile(r"-[lr]h(?=$| #)"), {"-lh": "-rh", "-rh": "-lh"}
_SUFFIXED = re.compile(r"(.*\w)[\s.]*[-_:/]\s*(\w+)\.*")


@functools.cache
def _montage() -> dict[str, np.ndarray]:
    import mne

    points = dict(mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"])
    for (left, right), (x, y, z) in _OFF_GRID.items():
        points[left], points[right] = np.array([x, y, z]), np.array([-x, y, z])
    return points


def _trimmed(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).strip(" .'\"\0")


@functools.lru_cache(maxsize=4096)
def canonical_name(name: str) -> str:
    """The 10-05 spelling of a name such as ``EEG T3-REF`` or ``Fc5.``.

    Other names lose only their padding, unit, ``EEG`` prefix and ``-REF`` suffix.
    """
    whole = _UNIT.sub("", _trimmed(name))
    bare = _PREFIX.sub("", whole)
    site = _SPELLINGS.get(_REFERENCE.sub("", bare).strip(" .").lower())
    if site and not (site in _EARS and re.search(r"\d\W*[AM]\d$", bare, re.IGNORECASE)):
        return site
    pair = [_SPELLINGS.get(part.strip(" .").lower(), "") for part in bare.split("-")]
    if len(pair) == 2 and all(pair):
        return "-".join(pair)
    # "EEG 001" would be a bare number without its prefix.
    keeps_prefix = not whole.upper().startswith("EEG ") or not bare[:1].isalpha()
    return re.sub(r"-REF$", "", whole if keeps_prefix else bare, flags=re.IGNORECASE) or name


def canonical_names(names: Sequence[str]) -> list[str]:
    """Standard spellings, except for channels that would then share a name, such as T3 and T7."""
    spelled = [canonical_name(name) for name in names]
    counts = Counter(name.casefold() for name in spelled)
    return [
        new if counts[new.casefold()] == 1 else _trimmed(old)
        for old, new in zip(names, spelled, strict=True)
    ]


def distinct(labels: Sequence[str]) -> list[str]:
    """Clinical files repeat labels, and some leave them empty."""
    seen: Counter[str] = Counter()
    names = []
    for k, label in enumerate(labels):
        seen[label] += 1
        repeat = f" #{seen[label]}" if seen[label] > 1 else ""
        names.append(label + repeat if label else f"Ch{k + 1}")
    return names


@functools.lru_cache(maxsize=4096)
def is_electrode(name: str) -> bool:
    """Whether a name is that of a standard site, or of a bipolar pair of them."""
    return all(part.lower() in _SPELLINGS for part in canonical_name(name).split("-"))


def is_lettered_cap(names: Sequence[str]) -> bool:
    """BioSemi's large caps count A1-A32, B1-B32, C1-C32: that C3 is not the 10-20 system's."""
    return {"A3", "B3"} <= {canonical_name(name) for name in names}


@functools.lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Equal for all spellings of one channel."""
    return canonical_name(name).casefold().replace(" ", "")


def _shared_suffix(names: Sequence[str]) -> tuple[str, dict[int, str]]:
    """The key of the one reference that follows electrodes' names, and those names without it."""
    split = {
        k: m for k, name in enumerate(names) if (m := _SUFFIXED.fullmatch(canonical_name(name)))
    }
    suffixes = {name_key(m[2]) for m in split.values() if is_electrode(m[1])} or {
        name_key(m[2]) for m in split.values() if is_electrode(m[2]) and m[0] == f"{m[1]}-{m[2]}"
    }
    if len(suffixes) != 1:
        return "", {}
    (suffix,) = suffixes
    return suffix, {k: m[1] for k, m in split.items() if name_key(m[2]) == suffix}


def without_shared_reference(names: Sequence[str]) -> list[str]:
    """C3 and O1 for ``C3-Pz`` and ``O1-Pz``, if two electrodes or more all have that suffix."""
    reference, bare = _shared_suffix(names)
    others = [name for k, name in enumerate(names) if k not in bare]
    if len(bare) < 2 or any(is_electrode(name) and name_key(name) != reference for name in others):
        return list(names)
    return [bare.get(k, name) for k, name in enumerate(names)]


def find_channels(wanted: Sequence[str], present: Sequence[str]) -> list[int | None]:
    """Where each wanted channel lies among those present, or None. An exact match comes first.

    A reference that all channels share may be named on either side. But ``C3-Pz`` is not ``C3``
    where Pz is another of the signals: there it would be their difference.
    """
    exact = {name: k for k, name in enumerate(present)}
    loose = {name_key(name): k for k, name in reversed(list(enumerate(present)))}
    indices = [exact.get(name, loose.get(name_key(name))) for name in wanted]
    if None not in indices:
        return indices
    reference, bare = _shared_suffix(wanted)
    keys = [name_key(bare.get(k, name)) for k, name in enumerate(wanted)]
    if reference in loose and reference not in keys:
        return indices
    if not reference:
        loose = {name_key(name): k for k, name in enumerate(without_shared_reference(present))}
    return [loose.get(key) if k is None else k for k, key in zip(indices, keys, strict=True)]


def channel_indices(wanted: Sequence[str], present: Sequence[str], source: str) -> list[int]:
    """Where each wanted channel lies among those present, whatever their spelling."""
    indices = find_channels(wanted, present)
    missing = [name for name, k in zip(wanted, indices, strict=True) if k is None]
    if missing:
        remedy = (
            "Interpolate what is missing with preprocess.fill_missing=true, or train with "
            "preprocess.channels set to the channels that all recordings share"
            if any(map(is_electrode, present))
            else "Name its electrodes with read.ch_names=[...] or read.rename"
        )
        raise InputError(
            f"{source} lacks the channel{'s' if len(missing) > 1 else ''} {listed(missing)}; it "
            f"has {listed(present)}. {remedy}. {SEE_INSPECT}"
        )
    return [k for k in indices if k is not None]


def find_pairs(key: str, pairs: Any, ch_names: Sequence[str]) -> list[tuple[int, int]]:
    """Pairs of names in any spelling, as indices. ``[C3, C4]`` is one pair, and None is all."""
    if len(ch_names) < 2:
        raise InputError(f"Connectivity needs two channels or more, not {list(ch_names)}.")
    if pairs is None:
        return list(itertools.combinations(range(len(ch_names)), 2))
    given = as_list(pairs.tolist() if isinstance(pairs, np.ndarray) else pairs)
    index_pairs: list[Any] = []
    for pair in given if any(map(np.ndim, given)) else [given]:
        index_pairs.append(tuple(find_channels(list(map(str, np.atleast_1d(pair))), ch_names)))
        if len(index_pairs[-1]) != 2 or len({*index_pairs[-1]} - {None}) != 2:
            raise InputError(
                f"{key} must list pairs of two different channels, such as [[C3,C4],[F3,F4]], "
                f"not {pair!r}; the channels are {listed(ch_names)}."
            )
    return index_pairs


def region_of(name: str) -> str:
    """The region that a signal such as ``precentral-lh #2`` is a component of."""
    return _COMPONENT.sub("", name)


def side_of_region(name: str) -> int:
    """-1 on the left and 1 on the right; 0 if it is not named as MNE names regions."""
    return {"-lh": -1, "-rh": 1}.get(region_of(name)[-3:], 0)


def are_regions(names: Sequence[str]) -> bool:
    """Whether they are regions of the cortex, perhaps followed by peripheral channels."""
    return len(names) > 0 and bool(side_of_region(names[0]))


def component_names(regions: Sequence[str], count: int) -> list[str]:
    """Each region's first component under its own name, then all second ones, and so on."""
    return [f"{name} #{k}" if k > 1 else name for k in range(1, count + 1) for name in regions]


def fitted_sphere(points: np.ndarray) -> np.ndarray:
    """The centre of the sphere that fits the points best."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    return np.linalg.lstsq(design, (points**2).sum(1), rcond=None)[0][:3]


def positions(ch_names: Sequence[str]) -> np.ndarray:
    """(channels, 3) on the unit sphere, x to the right ear and y to the nose; NaN if unknown."""
    names = [canonical_name(name) for name in ch_names]
    standard = {} if is_lettered_cap(names) else _montage()
    points = np.array([standard.get(name, [np.nan] * 3) for name in names]).reshape(-1, 3)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def mirror_order(ch_names: Sequence[str]) -> list[int] | None:
    """The order that swaps the hemispheres, or None if some channel has no counterpart."""
    if are_regions(ch_names):
        swapped = [_SIDE.sub(lambda m: _OTHER_SIDE[m[0]], name) for name in ch_names]
        names = list(ch_names)
        return [names.index(name) for name in swapped] if {*swapped} == {*names} else None
    points = positions(ch_names)
    distance = np.linalg.norm(points[:, None] * [-1, 1, 1] - points[None], axis=-1)
    if not (distance.min(1) < 0.05).all():
        return None
    return [int(k) for k in distance.argmin(1)]


def _regions(name: str, ch_names: Sequence[str]) -> dict[str, list[int]]:
    check_choice("set of groups", name, ["hemispheres", "regions"])
    x, y, _ = positions(ch_names).T
    if are_regions(ch_names):
        x = np.array([side_of_region(name) for name in ch_names])
        owners = [*map(region_of, ch_names)]
        if name == "regions":
            return {
                region: [k for k, other in enumerate(owners) if other == region]
                for region in owners
            }
    sides = {"left": x < -MIDLINE, "right": x > MIDLINE}
    rows = {" front": y > _CENTRE, " centre": abs(y) <= _CENTRE, " back": y < -_CENTRE}
    cells = itertools.product(sides.items(), (rows if name == "regions" else {"": True}).items())
    return {a + b: np.flatnonzero(side & row).tolist() for (a, side), (b, row) in cells}


def channel_groups(
    groups: Any, ch_names: Sequence[str], left_out: Sequence[str] = ()
) -> dict[str, list[int]]:
    """Indices for ``{group: channel names}``, "regions", or by default "hemispheres".

    A group may name channels that were ``left_out``. Regions of the cortex bring all their
    components along, and by default each is a group.
    """
    if groups is None or isinstance(groups, str):
        usual = "regions" if are_regions(ch_names) else "hemispheres"
        indices_by_group = {
            k: indices for k, indices in _regions(groups or usual, ch_names).items() if indices
        }
    elif isinstance(groups, Mapping):
        indices_by_group = {}
        for name, members in groups.items():
            wanted = list(map(str, as_list(members)))
            wanted += [
                channel
                for channel in ch_names
                if channel not in wanted and region_of(channel) in wanted
            ]
            places = find_channels(wanted, [*ch_names, *left_out])
            indices_by_group[str(name)] = [k for k in places if k is not None and k < len(ch_names)]
            if None in places or not indices_by_group[str(name)]:
                raise InputError(
                    f"The group {name} must name sound channels among {listed(ch_names)}, not "
                    f"{listed(wanted) or 'none'}."
                )
    else:
        indices_by_group = {}
    if len(indices_by_group) < 2:
        raise InputError(
            "Two or more groups of channels are needed: name them, as in "
            "groups={left:[C3,F3],right:[C4,F4]}, or give the electrodes their 10-05 names."
        )
    return indices_by_group
