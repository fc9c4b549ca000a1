"""Networks on raw windows, trained models, and their files."""

import lazy_loader

__all__ = [
    "MeasureTransformer",
    "NetworkSpec",
    "TrainedModel",
    "WindowClassifier",
    "baseline",
    "build",
    "export",
    "load",
    "register",
    "save",
]
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
