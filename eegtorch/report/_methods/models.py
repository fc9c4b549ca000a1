"""The Methods of training, scoring and explaining a model."""

from collections.abc import Mapping
from typing import Any

from eegtorch._checks import as_list
from eegtorch._wording import counted
from eegtorch.report._methods.measures import measures_in_words
from eegtorch.report._methods.prose import Record, bands_in_words, in_words, names_in_words, plain

_TANGENT = "the tangent space of each band's cross-spectral matrix (Barachant et al. 2012)"
_MODELS = {
    "band_power": "a linear model of log band power",
    "spectrum": "a linear model of the log relative power spectrum, its peak and aperiodic slope",
    "pac": "a linear model of phase-amplitude coupling (Tort et al. 2010)",
    "linear": "a linear model of {measures}",
    "tangent": f"a linear model in {_TANGENT}",
    "temporal": f"a linear model in {_TANGENT}, with a convolutional branch on the time course",
    "published": "a network with 100 and 10 hidden units on the matrix of {measures}",
    "multiband": "spatial filters and a linear model, trained together through {measures}",
    "hermitian": f"band shapes, complex spatial filters and a linear model, trained together "
    f"through {_TANGENT} and {{measures}}",
    "dynamic": "a linear model of the time courses of {measures}",
    "ensemble": "a weighted sum of {parts}",
    "cohort": "an average of ridge regressions on one feature vector a subject, weighted by five "
    "inner folds of the training subjects; its parts were {parts}",
}
_CONTROLS = {
    "eyes": "slow ocular activity",
    "mains": "power at the mains frequency",
    "muscle": "high-frequency power",
    "amplitude": "each channel's offset and variance",
    "covariates": "the covariates",
    "spectrum": "band power",
}


def _architecture(name: str, options: Mapping[str, Any]) -> str:
    if name == "temporal" and not options.get("wave", 1):
        name = "tangent"
    if name == "hermitian" and options.get("start"):
        return f"eegtorch's {options['start']} model, with band shapes learned through {_TANGENT}"
    if name not in _MODELS:
        return f"a network of our own ({plain(name)})"
    parts = [
        _architecture(part, part_options)
        for part, part_options in (options.get("parts") or {}).items()
        if part_options.get("weight", 1)
    ]
    measures = as_list(options.get("measures") or options.get("measure") or [])
    numbered = "; ".join(f"({number}) {part}" for number, part in enumerate(parts, 1))
    return _MODELS[name].format(measures=measures_in_words(measures), parts=numbered)


def _named(part: Any) -> str:
    """An optimiser, scheduler or loss."""
    if not isinstance(part, Mapping):
        return plain(str(part).rpartition(".")[2])
    options = [f"{k} = {v}" for k, v in part.items() if k not in ("_target_", "foreach")]
    name = _named(part.get("_target_", "custom"))
    return f"{name} ({plain(', '.join(options))})" if options else name


def _fitting(fit: Record, is_number: bool) -> list[str]:
    loss = "the squared error" if is_number else "the class-balanced cross-entropy"
    if not fit.get("optimizer"):
        return ["Its penalised linear parts were solved to their optimum, without gradient steps."]
    schedule = _named(fit["scheduler"]) if fit["scheduler"] else "constant"
    sentences = [
        f"It was trained on {_named(fit['loss']) if fit['loss'] else loss} with "
        f"{_named(fit['optimizer'])}, in batches of {fit['batch_size']}, for up to {fit['epochs']} "
        f"epochs at a base learning rate of {fit['lr']:g} (schedule: {schedule})."
    ]
    if fit["validation"]:
        sentences.append(
            f"{fit['validation']:.0%} of the training subjects were held out for early stopping, "
            f"and then included for {counted(fit['finish_epochs'], 'further epoch')}."
        )
    return sentences


def _alignment(unit: str) -> str:
    return (
        f"Each {unit}'s signals were whitened and their features standardised with their own "
        "windows, without labels (compare He and Wu 2019). This included the test data, so scores "
        "are also given without that alignment."
    )


def model_sentences(record: Record) -> list[str]:
    settings, result = record["settings"], record["result"]
    options = settings["model"]
    goal = f"tell {names_in_words(result['classes'])} apart"
    if settings["target"]:
        goal = f"predict {plain(settings['target'])}"
    sentences = [f"To {goal}, we used {_architecture(options['name'], options)}."]
    if result["bands"]:
        sentences.append(f"The bands were {bands_in_words(result['bands'])}.")
    if options.get("reference") == "average" and len(settings["preprocess"]["channels"] or ()) >= 8:
        sentences.append("Its spectra and cross-spectra were taken under the average reference.")
    sentences += _fitting(settings["fit"], bool(settings["target"]))
    if result["mirrored"]:
        sentences.append("Training included a copy of the data with left and right exchanged.")
    if settings["calibrate"]:
        sentences.append(
            _alignment(plain(settings["cv"]["group"]) if settings["cv"]["align"] else "subject")
        )
    if result["temperature"]:
        sentences.append("Probabilities were scaled by a temperature, fitted on training subjects.")
    return sentences


def _score(result: Record, is_number: bool) -> str:
    score = "R², relative to predicting the training mean," if is_number else "balanced accuracy"
    return (
        f"Performance is the {score} over {result['unit']}s, with 95% percentile intervals from "
        "2,000 bootstrap resamples of the subjects."
    )


def validation_sentences(record: Record) -> list[str]:
    settings, result = record["settings"], record["result"]
    cv = settings["cv"]
    if not result["folds"]:
        return ["The model was not cross-validated."]
    folds = result["folds"] // result["repeats"]
    protocol = {
        "subjects": f"{folds}-fold cross-validation over subjects",
        "loso": "leave-one-subject-out cross-validation",
        "groups": f"holding out each {plain(cv['group'])} in turn ({folds} folds)",
        "within_subject": "holding out each recording in turn, with a model for each subject",
        "random_windows": "holding out windows at random, so that the same recordings were in "
        "training and test",
    }[cv["protocol"]]
    if result["repeats"] > 1:
        protocol += f", repeated {result['repeats']} times with different splits"
    sentences = [
        f"The model was evaluated by {protocol}; each fold's scaling and model choices used only "
        "its training labels.",
        _score(result, bool(settings["target"])),
    ]
    if cv["shuffle_labels"]:
        sentences.append("The labels were shuffled beforehand, as a negative control.")
    if cv["permutations"]:
        sentences.append(
            f"Its p-value comes from {cv['permutations']:,} permutations of the labels."
        )
    if controls := [_CONTROLS[name] for name in result["controls"]]:
        sentences.append(
            f"As controls, linear models that saw only one of the following were scored on the "
            f"same folds: {'; '.join(controls)}."
        )
    if "covariates" in result["controls"]:
        sentences.append(f"The covariates were {names_in_words(settings['covariates'])}.")
    if result["ablations"]:
        sentences.append(
            f"In {result['ablations']:,} held-out windows, each band, region and time span was in "
            "turn replaced by that of another window, and the fall in performance was measured."
        )
    return sentences


def evaluation_sentences(record: Record) -> list[str]:
    result = record["result"]
    sentences = [
        f"A previously trained eegtorch model ({plain(result['model'])}) was applied unchanged."
    ]
    if result["aligned_by"]:
        sentences.append(_alignment(plain(result["aligned_by"])))
    sentences.append(_score(result, bool(record["settings"]["target"])))
    if count := result["training_subjects"]:
        sentences.append(f"{counted(count, 'subject')} were, or may have been, in its training.")
    return sentences


def tuning_sentences(record: Record) -> list[str]:
    result = record["result"]
    sentences = [
        f"A previously trained eegtorch model ({plain(result['model'])}) was fine-tuned on all "
        "these windows."
    ]
    if result["trials"]:
        sentences.append(
            f"To measure the gain, it was also tuned on {in_words(result['trials'])} labelled "
            "trials of each subject, and tested on the last third of their data."
        )
    return sentences


def explanation_sentences(record: Record) -> list[str]:
    result = record["result"]
    return [
        f"The output of a previously trained eegtorch model ({plain(result['model'])}) was "
        "attributed to its inputs by integrated gradients (Sundararajan et al. 2017).",
        f"The baseline was {names_in_words(result['baselines'])}.",
    ]
