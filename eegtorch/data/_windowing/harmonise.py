"""The channels and the rate that a corpus of unlike recordings can share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from eegtorch._channels import find_channels, is_lettered_cap, name_key
from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._io.read import Layout, read_layout
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._preprocessing.skew import stated_delays
from eegtorch.data._recording import Recording

_RARE = 0.1


def layouts_of(entries: Sequence[Entry]) -> list[Layout]:
    distinct = {(entry.source, repr(entry.reading)): entry for entry in entries}
    return [
        Layout(entry.name, entry.source.ch_names, entry.source.sfreq)
        if isinstance(entry.source, Recording)
        else read_layout(entry.source, entry.reading)
        for entry in distinct.values()
    ]


def _channels(layouts: list[Layout], preferred: tuple[str, ...], fill: bool) -> list[str]:
    caps = {is_lettered_cap(layout.ch_names): layout.name for layout in layouts}
    if len(caps) == 2 and not preferred:
        raise InputError(
            f"{caps[True]} is from a cap with lettered bundles, such as BioSemi's, whose C3 is not "
            f"the C3 of {caps[False]}. Give its electrodes their 10-20 names with read.rename, and "
            "list those as preprocess.channels."
        )
    keys = [{name_key(name) for name in layout.ch_names} for layout in layouts]
    counts = Counter(key for layout_keys in keys for key in layout_keys)
    names = list(preferred or layouts[0].ch_names)
    for layout in () if preferred else layouts:
        indices = find_channels(layout.ch_names, names)
        names += [name for name, k in zip(layout.ch_names, indices, strict=True) if k is None]
    needed = len(layouts) / 2 if fill else len(layouts)
    shared = [name for name in names if counts[name_key(name)] >= needed]
    if len(shared) == len(names):
        return shared
    # The recording whose channels the others have least, then the one with fewest, is to blame.
    odd = min(range(len(layouts)), key=lambda k: sum(counts[key] for key in keys[k]))
    if not shared:
        raise InputError(
            f"The recordings share no channel: {layouts[odd].name} has "
            f"{listed(layouts[odd].ch_names)}. Name its electrodes with read.rename, or remove it."
        )
    LOG.warning(
        "The recordings differ in their channels (see %s). Using the %d that they share and "
        "leaving out %s; preprocess.channels and preprocess.fill_missing change this.",
        *(layouts[odd].name, len(shared), listed([name for name in names if name not in shared])),
    )
    return shared


def _rate(layouts: list[Layout]) -> float:
    """Upsampled recordings lack the high frequencies, which a classifier could tell them by."""
    counts = Counter(layout.sfreq for layout in layouts)
    common = [rate for rate, count in counts.items() if count >= _RARE * len(layouts)]
    rate = min(common or counts)
    if len(counts) > 1:
        LOG.warning(
            "The recordings have the rates %s Hz. All are resampled to %g Hz; preprocess.sfreq "
            "changes this.",
            *(listed([f"{other:g}" for other in sorted(counts)]), rate),
        )
    return rate


def with_known_skew(steps: Preprocessing, corpus: Corpus) -> Preprocessing:
    """A data set's known delays replace none, and are better than estimated ones."""
    if steps.skew not in (None, "auto"):
        return steps
    return replace(steps, skew=corpus.skew or steps.skew or False)


def settle(steps: Preprocessing, corpus: Corpus) -> Preprocessing:
    """The settings with their channels, skew and rate filled in, from the files' headers."""
    steps = with_known_skew(steps, corpus)
    if (steps.channels or steps.source) and steps.sfreq and not isinstance(steps.skew, tuple):
        return steps
    if not corpus.entries:
        raise InputError(f"{corpus.name} lists no recording.")
    layouts = layouts_of(corpus.entries)
    if isinstance(steps.skew, tuple):  # by name, as later recordings may have another order
        name, present, _ = layouts[0]
        delays = stated_delays(steps.skew, present, name)
        steps = replace(steps, skew=dict(zip(present, delays, strict=True)))
    if steps.source:  # Each recording keeps its own electrodes.
        return replace(steps, sfreq=steps.sfreq or _rate(layouts))
    preferred = (corpus.channels or ()) if steps.channels is None else ()
    channels = steps.channels or _channels(layouts, preferred, steps.fill_missing)
    return replace(steps, channels=channels, sfreq=steps.sfreq or _rate(layouts))
