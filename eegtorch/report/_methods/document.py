"""methods.md as a whole."""

from eegtorch._wording import by_reason
from eegtorch.report._methods import measures, models, statistics
from eegtorch.report._methods.prose import Record, Sections, cited_in, plain
from eegtorch.report._methods.recordings import (
    cleaning_sentences,
    data_sentences,
    preprocessing_sentences,
    window_sentence,
)

_PREAMBLE = (
    "This is a draft of what ran, written from run.json. Add what eegtorch cannot know: the "
    "participants, the recording system and its reference, and whatever was done to the files "
    "before."
)
_LIBRARIES = {
    "python": "Python {}",
    "torch": "PyTorch {} (Paszke et al. 2019)",
    "mne": "MNE-Python {} (Gramfort et al. 2013)",
    "scipy": "SciPy {}",
    "numpy": "NumPy {}",
}


def _preprocessing(record: Record) -> list[str]:
    settings, data = record["settings"], record["analysed"]
    if record["workflow"] == "clean":
        return cleaning_sentences(record)
    if record["workflow"] == "dynamic_connectivity":
        return preprocessing_sentences(settings["preprocess"], data, None)
    sentences = preprocessing_sentences(settings["preprocess"], data, "Windows")
    if settings.get("samples") and not settings["windows"]:
        sentences.append(f"The first {settings['samples']:,} samples were used, bad ones included.")
    else:
        sentences.append(window_sentence(settings["windows"]))
    if "windows" in data:
        dropped = by_reason(data["dropped_windows"])
        more = f", after dropping {dropped}" if dropped else ""
        sentences.append(f"That gave {data['windows']:,} windows{more}.")
    return sentences


def _analysis(record: Record) -> Sections:
    match record["workflow"]:
        case "connectivity":
            return {
                "Measures": measures.measure_sentences(record["settings"]),
                "Analysis": measures.description_sentences(record["settings"]),
            }
        case "compare":
            return {
                "Measures": measures.measure_sentences(record["settings"]),
                "Statistics": statistics.comparison_sentences(record),
            }
        case "dynamic_connectivity":
            return {"Dynamic connectivity": measures.dynamic_sentences(record)}
        case "train":
            return {
                "Model": models.model_sentences(record),
                "Evaluation": models.validation_sentences(record),
            }
        case "evaluate":
            return {"Evaluation": models.evaluation_sentences(record)}
        case "finetune":
            return {"Fine-tuning": models.tuning_sentences(record)}
        case "explain":
            return {"Attribution": models.explanation_sentences(record)}
    return {}


def _software(record: Record) -> list[str]:
    versions, seed = record["versions"], record["settings"].get("seed")
    libraries = [text.format(versions[key]) for key, text in _LIBRARIES.items() if key in versions]
    sentences = [f"The analysis used eegtorch {versions['eegtorch']}, with {', '.join(libraries)}."]
    if seed is not None:
        sentences.append(f"The random seed was {seed}.")
    return sentences


def methods_text(record: Record) -> str:
    """The Methods section in Markdown, from the content of a run.json."""
    sections = {
        "Data": data_sentences(record["analysed"]),
        "Preprocessing": _preprocessing(record),
        **_analysis(record),
        "Software": _software(record),
    }
    parts = [f"## {title}\n\n{' '.join(text)}" for title, text in sections.items() if text]
    lists = {
        "References": cited_in("\n".join(parts)),
        "Cautions of this run": [plain(note) for note in record["analysed"]["notes"]],
    }
    for title, items in lists.items():
        if items:
            parts.append(f"## {title}\n\n" + "\n".join(f"- {item}" for item in items))
    return "\n\n".join(["# Methods", f"*{_PREAMBLE}*", *parts]) + "\n"
