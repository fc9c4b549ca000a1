"""What the commands do, as plain Python functions."""

import lazy_loader

__all__ = [
    "Comparison",
    "ConnectivityResult",
    "CrossValidation",
    "Evidence",
    "Fitting",
    "Metrics",
    "TimeCourses",
    "Trials",
    "clean",
    "compare",
    "connectivity",
    "doctor",
    "dynamic_connectivity",
    "evaluate",
    "explain",
    "export",
    "finetune",
    "inspect",
    "load_result",
    "predict",
    "serve",
    "simulate",
    "stream",
    "train",
]
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
