"""What a channel holds, judged by its name."""

import functools
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from eegtorch._channels import canonical_name, is_electrode
from eegtorch.data._io.clock import counter_step, is_clock

EEG, EOG, TRIGGER, UNNAMED = "EEG", "EOG", "trigger", "not an electrode's name"
PERIPHERAL = "peripheral"
CLOCK, ABOUT_EVENTS = "counter or clock", "details of events"
FEW_VALUES, CONSTANT, SLOW, MISC = "only a few values", "constant", "too slow for EEG", "misc"
# The reasons for leaving a channel out that are no more than likely; the last is "in" a unit.
GUESSES = (UNNAMED, FEW_VALUES, CONSTANT, SLOW, MISC, "in ")
_START, _END = r"(?<![a-z])", r"(?![a-z])"
_KINDS = {
    EOG: rf"eog|{_START}([lr]oc|[vh]eo[lru]?|eye|[lis]o[12]){_END}|"
    r"^e[12]\s*[-:_]\s*([am][12]|fpz)$",
    "ECG": rf"e[ck]g|heart|{_START}(h\.?r|ibi){_END}",
    "EMG": rf"emg|{_START}(chin|leg){_END}",
    CLOCK: r"time|count|index|sequence|packet|package|^unnamed|^(samples?|t|n|epoch|"
    r"date|id|seconds?|sec|ms)( ?(num\w*|no|#|[(\[].*))?$",
    TRIGGER: rf"trig|marker|event|stim|^status$|{_START}(sti|trg|mkr?|mrk|mark|ttl){_END}",
    "audio": rf"audio|sound|speech|voice|micro(?!volt)|{_START}(mic|wav){_END}",
    "motion sensor": rf"acc(el|[ _.-]?[xyz\d]|{_END})|gyr|magnet|quatern|^mot\.|^[xyz](_dir)?$",
    "test signal": r"\d ?hz|sine|squarewave|^ramp$|^pulse$|calib",
    "reference": r"^([am][12]-[am][12]|(re)?ref\w?|gnd|ground|cms|drl)$",
    "band power": r"^(delta|theta|alpha|beta|gamma|pow)[_. ]",
    "auxiliary": r"aux|^exg ?\d$|^erg\d|analog|digital|not used|^other|misc|batter|quality|"
    r"interpolated|validation|impedance|^(cq|eq|pm|hsi)[._]|_cq|headband|^elements$|annotation|"
    r"resp|breath|thora|abdo|chest|flow|snore|nasal|temp(?!oral)|s[ap]o2|pleth|^plet$|ppg|pulse|"
    rf"photic|bursts|suppr|optics|^pol |^bip ?\d|^(label|class|target|subject|trial)|"
    rf"gaze|pupil|position|light|photo|diode|oxi|cannula|cpap|pressure|^condition|rssi|"
    rf"{_START}(gsr|eda|dc|co2|air|ox|pos){_END}",
}
_PATTERNS = {kind: re.compile(pattern, re.IGNORECASE) for kind, pattern in _KINDS.items()}
_TYPED = re.compile(r"(ECG|EKG|EOG|EMG)\s", re.IGNORECASE)
_DETAIL = re.compile(r"(type|date|dur(ation)?|onset|latency|offset|length)$", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)\d+\D*")
_MOST_LEVELS, _FEWEST_SAMPLES, _GLANCE = 16, 200, 200_000


@functools.lru_cache(maxsize=4096)
def kind_by_name(name: str) -> str | None:
    """None if the name says nothing, as ``Ch 3`` or ``E17`` do."""
    spelled = canonical_name(name)
    # Nihon Kohden's spare inputs are called POL T1 and POL T2 whatever is plugged into them.
    if name.upper().startswith("POL ") and spelled in ("T1", "T2"):
        return "auxiliary"
    if is_electrode(name) and not _PATTERNS["reference"].match(spelled):
        return EEG
    text = name if _TYPED.match(name) else spelled
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.search(text)), None)


def _by_content(values: np.ndarray) -> str | None:
    values = values[:: max(len(values) // _GLANCE, 1)].astype(float)
    finite = values[np.isfinite(values)]
    if len(values) < _FEWEST_SAMPLES:
        return None
    moves = np.count_nonzero(np.diff(finite))
    if counter_step(values) or (moves > max(len(finite) / 50, _MOST_LEVELS) and is_clock(finite)):
        return CLOCK
    is_stepped = moves <= len(values) / 10 and len(np.unique(finite)) <= _MOST_LEVELS
    return (FEW_VALUES if moves else CONSTANT) if is_stepped else None


def kinds_by_content(rows: Sequence[np.ndarray]) -> list[str | None]:
    """Counters and labels among signals. A constant between two signals is a dead electrode."""
    kinds = [_by_content(row) for row in rows]
    signals = [k for k, kind in enumerate(kinds) if kind is None]
    if not signals:
        return [None] * len(kinds)
    inner = range(signals[0], signals[-1])
    return [None if kind == CONSTANT and k in inner else kind for k, kind in enumerate(kinds)]


def series_of(name: str) -> str | None:
    """What a numbered name shares with its fellows, as "ch" for ``Ch 3``."""
    match = _NUMBERED.fullmatch(name.strip())
    return match and match[1].strip(" _-").lower()


def _odd_ones(names: Sequence[str], unknown: list[int], electrodes: int) -> list[int]:
    """Of the channels that nothing describes, those that stand out from the likely EEG."""
    if electrodes > max(len(unknown), 1):
        return unknown
    called = [k for k in unknown if names[k].upper().startswith("EEG")]
    series = Counter(series_of(names[k]) for k in unknown)
    if called and not electrodes:
        return [k for k in unknown if k not in called]
    if len(unknown) - series[None] >= max(3, 2 * series[None]):
        return [k for k in unknown if series_of(names[k]) is None and k not in called]
    return []


def channel_kinds(names: Sequence[str], stated: Sequence[str | None] | None = None) -> list[str]:
    """The kind of each channel, from its name and from what the file ``stated``, if anything.

    Channels of which neither tells are EEG, unless they stand out from others that surely are.
    """
    kinds = [kind_by_name(name) for name in names]
    triggers = [k for k, kind in enumerate(kinds) if kind == TRIGGER]
    details = [k for k in triggers if _DETAIL.search(names[k].strip())]
    for k in details if len(details) < len(triggers) else ():
        kinds[k] = ABOUT_EVENTS
    for k, kind in enumerate(stated or ()):
        if kind is not None and (kind != EEG or kinds[k] is None):
            kinds[k] = kind
    electrodes = sum(k == EEG and is_electrode(name) for name, k in zip(names, kinds, strict=True))
    unknown = [k for k, kind in enumerate(kinds) if kind is None]
    sleep_eyes = [k for k in unknown if canonical_name(names[k]).upper() in ("E1", "E2")]
    if electrodes and sum(series_of(canonical_name(name)) == "e" for name in names) <= 2:
        for k in sleep_eyes:
            kinds[k] = EOG
            unknown.remove(k)
    for k in _odd_ones(names, unknown, electrodes):
        kinds[k] = UNNAMED
    return [kind or EEG for kind in kinds]
