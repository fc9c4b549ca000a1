"""What a channel holds, judged by its name."""

import re
from collections.abc import Sequence

from eegtorch._channels import canonical_name, is_electrode

EEG, EOG, TRIGGER, UNNAMED = "EEG", "EOG", "trigger", "not an electrode's name"
CLOCK = "counter or clock"
_START, _END = r"(?<![a-z])", r"(?![a-z])"
_KINDS = {
    EOG: rf"eog|{_START}([lr]oc|[vh]eo[lru]?|eye|[lis]o[12]){_END}",
    "ECG": rf"e[ck]g|heart|{_START}(hr|ibi){_END}",
    "EMG": rf"emg|{_START}(chin|leg){_END}",
    CLOCK: r"time|count|index|sequence|packet|package|^unnamed|^(samples?|t|n|epoch|"
    r"date|id|seconds?|sec|ms)( ?(num\w*|no|#|[(\[].*))?$",
    TRIGGER: rf"trig|marker|event|stim|^status$|{_START}(sti|trg|mkr?){_END}",
    "motion sensor": rf"acc(el|[ _.-]?[xyz\d]|{_END})|gyr|magnet|quatern|^mot\.|^[xyz](_dir)?$",
    "test signal": r"\d ?hz|sine|squarewave|^ramp$|^pulse$|calib",
    "reference": r"^([am][12]-[am][12]|(re)?ref\w?|gnd|ground|cms|drl)$",
    "band power": r"^(delta|theta|alpha|beta|gamma|pow)[_. ]",
    "auxiliary": r"aux|^exg ?\d$|^erg\d|analog|digital|not used|^other|misc|batter|quality|"
    r"interpolated|validation|impedance|^(cq|eq|pm|hsi)[._]|_cq|headband|^elements$|annotation|"
    r"resp|breath|thora|abdo|chest|flow|snore|nasal|temp(?!oral)|s[ap]o2|pleth|^plet$|ppg|pulse|"
    rf"photic|bursts|suppr|optics|^pol |^bip ?\d|^(label|class|target|subject|trial)|"
    rf"{_START}(gsr|eda|dc|co2){_END}",
}
_PATTERNS = {kind: re.compile(pattern, re.IGNORECASE) for kind, pattern in _KINDS.items()}
_TYPED = re.compile(r"(ECG|EKG|EOG|EMG)\s", re.IGNORECASE)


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


def channel_kinds(names: Sequence[str], stated: Sequence[str | None] | None = None) -> list[str]:
    """The kind of each channel, from its name and from what the file ``stated``, if anything.

    Channels of which neither tells are EEG, unless most of the others have electrodes' names.
    """
    kinds = [kind_by_name(name) for name in names]
    for k, kind in enumerate(stated or ()):
        if kind is not None and (kind != EEG or kinds[k] is None):
            kinds[k] = kind
    by_name = sum(
        kind == EEG and is_electrode(name) for name, kind in zip(names, kinds, strict=True)
    )
    rest = UNNAMED if by_name > max(kinds.count(None), 1) else EEG
    return [kind or rest for kind in kinds]
