"""One spatial filter for all of a subject's recordings, so that it cannot tell them apart."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from eegtorch._channels import canonical_name, name_key
from eegtorch._errors import InputError
from eegtorch._settings import running, unused, warn_once
from eegtorch._wording import collected
from eegtorch.anatomy import ENOUGH_ELECTRODES, FEW_ELECTRODES, standard_places
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._preprocessing.flaws import find_flaws, good_stretches
from eegtorch.data._preprocessing.offline import Preprocessor
from eegtorch.data._preprocessing.projection import Scatter, pooled
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._windowing.harmonise import layouts_of
from eegtorch.data._windowing.windows import sample_range

_SHORTEST_SECONDS = 0.1


def _cap(steps: Preprocessor) -> frozenset[str]:
    return frozenset(map(name_key, steps.ch_names))


class Peers:
    """Entries that share a filter. Each process reads them once, when it first needs that."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries, self.digest = entries, ""
        self._scatters: dict[str, list[tuple[frozenset[str], Scatter]]] = {}

    def _read(self, settings: Preprocessing) -> list[tuple[frozenset[str], Scatter]]:
        scatters = []
        for entry in self.entries:
            # What is wrong with an entry is said when its own turn comes.
            with collected(), running({}, quiet=True), suppress(InputError):
                steps = Preprocessor(recording := entry.read(), settings)
                first, last = sample_range(entry, recording)
                flaws = find_flaws(recording, steps.needed, first, last, tuple(entry.cue_labels))
                shortest = _SHORTEST_SECONDS * recording.sfreq
                stretches = [
                    (a, b) for a, b in good_stretches(flaws, first, last) if b - a >= shortest
                ]
                if stretches:
                    scatters.append((_cap(steps), steps.scatter(steps.run(stretches))))
        return scatters

    def scatter(self, settings: Preprocessing, steps: Preprocessor) -> Scatter | None:
        """Of all their good signal, whatever its label. None if the entry has to go alone."""
        if (key := repr(settings)) not in self._scatters:
            self._scatters[key] = self._read(settings)
        caps, parts = [cap for cap, _ in self._scatters[key]], [s for _, s in self._scatters[key]]
        if caps and 2 * len(frozenset.intersection(*caps)) < max(map(len, caps)):
            warn_once(
                "A subject's recordings are from unlike caps, so each cap has its own filter."
            )
            parts = [part for cap, part in zip(caps, parts, strict=True) if cap == _cap(steps)]
        return pooled(parts) if parts else None


def sharing_filters(
    entries: Sequence[Entry], same_as: Mapping[str, str] | None = None
) -> tuple[Entry, ...]:
    """``same_as`` names subjects who are to share another's filter."""
    owners = [(same_as or {}).get(entry.subject, entry.subject) for entry in entries]
    groups = defaultdict(list)
    for owner, entry in zip(owners, entries, strict=True):
        groups[owner].append(replace(entry, _peers=None))
    peers = {
        owner: Peers(entries) if len(entries) > 1 else None for owner, entries in groups.items()
    }
    return tuple(replace(e, _peers=peers[owner]) for owner, e in zip(owners, entries, strict=True))


def sharing_beamformers(entries: Sequence[Entry], steps: Preprocessing) -> tuple[Entry, ...]:
    """For a model, whose recordings stay apart unless the filter is fitted to them."""
    return sharing_filters(entries) if steps.source == "lcmv" else tuple(entries)


def warn_of_caps(steps: Preprocessing, corpus: Corpus) -> None:
    """Of the electrodes that regions come from, and of the settings that regions make idle."""
    if not steps.source:
        return
    unused(
        "regions come from the electrodes that there are", "preprocess.fill_missing", "fill_missing"
    )
    if not steps.reject:
        unused("preprocess.source takes the average reference itself", "preprocess.reference")
    caps, wanted = set(), {name_key(name) for name in steps.channels or ()}
    for entry in {entry.source: entry for entry in corpus.entries}.values():
        with suppress(InputError):  # Whoever reads the file will say so.
            names = layouts_of([entry])[0].ch_names
            names = [name for name in names if not wanted or name_key(name) in wanted]
            named = [name for name in names if canonical_name(name) in standard_places()]
            caps.add(frozenset(map(name_key, named if 2 * len(named) > len(names) else names)))
    if any(len(cap) < ENOUGH_ELECTRODES for cap in caps):
        warn_once(FEW_ELECTRODES)
    if len(caps) > 1:
        warn_once(
            f"The recordings are from {len(caps)} different caps. Their regions have the same "
            "names, but leak differently: caps that go with the labels can pass for an effect."
        )
