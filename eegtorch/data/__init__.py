"""Recordings, preprocessing, windows and data sets."""

import lazy_loader

__all__ = [
    "CausalPreprocessor",
    "Corpus",
    "Entry",
    "Event",
    "Pipeline",
    "Preprocessing",
    "PreprocessingModule",
    "Reading",
    "Recording",
    "WindowDataModule",
    "WindowSet",
    "Windowing",
    "Windows",
    "as_corpus",
    "as_recording",
    "bids",
    "clean_spans",
    "ds003490",
    "ds004584",
    "eegmat",
    "eegmmidb",
    "load_windows",
    "prepare",
    "preprocess",
    "read",
    "read_manifest",
    "register_dataset",
    "simulated",
]
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
