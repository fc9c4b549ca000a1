"""The Methods of the recordings, their preprocessing and their windows."""

from collections import defaultdict
from pathlib import Path

from eegtorch._wording import counted
from eegtorch.report._methods.prose import Record, in_words, names_in_words, plain

_ICA = {
    "eyes": "Eye movements were removed up to 15 Hz by independent component analysis (FastICA; "
    "Hyvärinen 1999), by subtracting the slow components that exceeded 60 µV beside the eyes and "
    "were level over the back of the head.",
    "eog": "Independent components (FastICA; Hyvärinen 1999) that followed the EOG or, without "
    "one, blinks at the frontal channels were removed.",
    "iclabel": "Independent components (extended Infomax) that ICLabel (Pion-Tonachini et al. "
    "2019) classed as artefacts with a probability of 0.8 or more were removed.",
}
_REFERENCES = {
    None: "The recording reference was kept.",
    "average": "The data were re-referenced to the average of all channels.",
    "local": "Each channel was re-referenced to the mean of its nearest neighbours.",
    "laplacian": "The surface Laplacian was taken with spherical splines (Perrin et al. 1989).",
}
_INVERSES = {
    "lcmv": "an LCMV beamformer (Van Veen et al. 1997; Pellegrini et al. 2023), fitted to each "
    "subject's data without their labels",
    "eloreta": "eLORETA (Pascual-Marqui 2007b)",
}
_USUAL_REGULARISATION = {"lcmv": 0.05, "eloreta": 1 / 9}


def data_sentences(data: Record) -> list[str]:
    kind = "simulated EEG recording" if data["simulated"] else "EEG recording"
    text = (
        f"We analysed {counted(data['recordings'], kind)} of {counted(data['subjects'], 'subject')}"
    )
    if groups := data.get("groups"):
        text += f" ({', '.join(f'{plain(name)}: {count}' for name, count in groups.items())})"
    sentences = [f"{text}."]
    if data["credit"]:
        sentences.append(f"Source of the data: {plain(data['credit'])}")
    by_reason = defaultdict(list)
    for row in data["excluded"]:
        by_reason[row["reason"].replace(row["file"], "the file")].append(Path(row["file"]).name)
    for reason, files in by_reason.items():
        verb = "was" if len(files) == 1 else "were"
        sentences.append(
            f"{counted(len(files), 'recording')} {verb} excluded ({names_in_words(files)}): "
            f"{plain(reason).removesuffix('.')}."
        )
    if not by_reason:
        sentences.append("No recording was excluded.")
    if data["lost"]:
        sentences.append(
            f"On average, {data['lost']:.1%} of a recording was left out for gaps, flat signal or "
            "artefacts."
        )
    return sentences


def _filters(steps: Record) -> list[str]:
    sentences, way = [], "forwards only" if steps["causal"] else "forwards and backwards"
    if steps["notch"] == "auto":
        sentences.append("Mains at 50 or 60 Hz was removed by notch filters where it showed.")
    elif steps["notch"]:
        sentences.append(f"Mains at {steps['notch']:g} Hz and its harmonics were notch-filtered.")
    edges = {"high-pass": steps["fmin"], "low-pass": steps["fmax"]}
    if applied := [f"{kind} filtered at {hz:g} Hz" for kind, hz in edges.items() if hz]:
        sentences.append(f"The data were {in_words(applied)} (fourth-order Butterworth, {way}).")
    else:
        sentences.append("No high-pass or low-pass filter was applied.")
    return sentences


def _source(steps: Record) -> str:
    head = "each subject's own head model"
    if not steps["forward"]:
        head = "a three-layer boundary element model of the fsaverage head (Fischl et al. 1999)"
    regions = "regions of the Desikan-Killiany atlas (Desikan et al. 2006)"
    if isinstance(steps["regions"], str):
        regions = "lobes" if steps["regions"] == "lobes" else "regions of our own definition"
    regularisation = steps["source_reg"] or _USUAL_REGULARISATION[steps["source"]]
    return (
        f"Signals of {regions} were estimated by {_INVERSES[steps['source']]}, with a "
        f"regularisation of {regularisation:.3g}, {head} and "
        f"{counted(steps['components'] or 1, 'component')} a region."
    )


def _rejection(reject: float | str, what: str) -> str:
    if reject == "auto":
        return (
            f"{what} were rejected above a peak-to-peak threshold, chosen for each recording by "
            "the criterion of autoreject (Jas et al. 2017)."
        )
    return f"{what} with a peak-to-peak amplitude above {1e6 * float(reject):g} µV were rejected."


def preprocessing_sentences(steps: Record, data: Record, rejected: str | None) -> list[str]:
    """``rejected`` is what the steps for windows act on; None if they are skipped."""
    sentences = []
    if (names := data.get("channels") or steps["channels"]) and not steps["source"]:
        sentences.append(f"We used {counted(len(names), 'channel')}: {names_in_words(names)}.")
    if steps["skew"]:
        source = "estimated from the data" if steps["skew"] == "auto" else "known for the amplifier"
        sentences.append(f"Sampling delays between channels, {source}, were corrected.")
    if rates := [steps["sfreq"]] if steps["sfreq"] else data.get("rates"):
        text = f"The data were analysed at {in_words(f'{rate:g}' for rate in rates)} Hz"
        resampled = "; any other rate was converted by a polyphase filter" if steps["sfreq"] else ""
        sentences.append(f"{text}{resampled}.")
    sentences += _filters(steps)
    if steps["ica"]:
        sentences.append(_ICA[steps["ica"]])
    if steps["interpolate"]:
        sentences.append(
            "Bad channels were detected by criteria after PREP (Bigdely-Shamlo et al. 2015) and "
            "interpolated with spherical splines (Perrin et al. 1989)."
        )
    if steps["fill_missing"]:
        sentences.append("Channels that a recording lacked were interpolated.")
    if isinstance(steps["reference"], list):
        sentences.append(f"The data were re-referenced to {names_in_words(steps['reference'])}.")
    elif steps["reference"] or not steps["source"]:
        sentences.append(_REFERENCES[steps["reference"]])
    if rejected and steps["reject"]:
        sentences.append(_rejection(steps["reject"], rejected))
    if rejected and steps["baseline"] is True:
        sentences.append("Each window's mean was subtracted.")
    elif rejected and steps["baseline"]:
        sentences.append(
            "The mean from {:g} to {:g} s of each window was subtracted.".format(*steps["baseline"])
        )
    if steps["source"]:
        sentences.append(_source(steps))
    return sentences


def window_sentence(windows: Record | None) -> str:
    if not windows:
        return "Each recording, or each epoch, was analysed whole, without its bad segments."
    text = f"The data were cut into windows of {windows['duration']:g} s"
    if windows["cues"]:
        side = "before" if windows["offset"] < 0 else "after"
        start = f"{abs(windows['offset']):g} s {side}" if windows["offset"] else "at"
        return f"{text} that started {start} the events {names_in_words(windows['cues'])}."
    if windows["step"] in (None, windows["duration"]):
        return f"{text} without overlap."
    return f"{text}, one every {windows['step']:g} s."


def cleaning_sentences(record: Record) -> list[str]:
    settings, data = record["settings"], record["analysed"]
    segments = f"Segments of {settings['segment']:g} s"
    sentences = preprocessing_sentences(settings["preprocess"], data, segments)
    if settings["muscle"]:
        sentences.append(
            f"{segments} in which a channel had ten times its usual power above 30 Hz were "
            "rejected as muscle activity."
        )
    sentences.append(
        f"A recording had on average {data['channels_interpolated']:.1f} channels interpolated and "
        f"{data['components_removed']:.1f} components removed."
    )
    for step, count in data["skipped_steps"].items():
        sentences.append(f"In {counted(count, 'recording')}, {step} could not be applied.")
    return sentences
