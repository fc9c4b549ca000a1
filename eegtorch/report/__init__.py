"""Figures. Each function draws on the matplotlib axes given, or new ones, and returns them."""

import lazy_loader

__all__ = [
    "plot_auc_table",
    "plot_boxes",
    "plot_circle",
    "plot_confusion",
    "plot_connections",
    "plot_courses",
    "plot_event_locked",
    "plot_learning_curves",
    "plot_matrix",
    "plot_phase_classes",
    "plot_phase_histogram",
    "plot_roc",
    "plot_spectra",
    "plot_spectrogram",
    "plot_subject_scores",
    "plot_topography",
]
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
