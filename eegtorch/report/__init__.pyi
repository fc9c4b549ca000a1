from ._brain.circle import plot_circle as plot_circle
from ._cleaning import (
    REMOVED as REMOVED,
    Audit as Audit,
    Grouping as Grouping,
    write_cleaning_report as write_cleaning_report,
)
from ._comparison.findings import Findings as Findings
from ._comparison.page import write_comparison_report as write_comparison_report
from ._comparison.result import Comparison as Comparison
from ._connectivity import (
    Overview as Overview,
    write_connectivity_report as write_connectivity_report,
)
from ._dynamic import DynamicResult as DynamicResult, write_dynamic_report as write_dynamic_report
from ._dynamic_figures import plot_courses as plot_courses, plot_event_locked as plot_event_locked
from ._evaluation import write_evaluation_report as write_evaluation_report
from ._evidence import Evidence as Evidence, write_evidence_report as write_evidence_report
from ._groups import (
    plot_auc_table as plot_auc_table,
    plot_boxes as plot_boxes,
    plot_roc as plot_roc,
    plot_spectra as plot_spectra,
)
from ._learned import BandShape as BandShape, Patterns as Patterns
from ._matrices import plot_connections as plot_connections, plot_matrix as plot_matrix
from ._methods.document import methods_text as methods_text
from ._phase import plot_phase_classes as plot_phase_classes
from ._results.connectivity import (
    ConnectivityResult as ConnectivityResult,
    TrialSpectra as TrialSpectra,
)
from ._results.courses import TimeCourses as TimeCourses
from ._results.metrics import Metrics as Metrics
from ._scores import (
    plot_confusion as plot_confusion,
    plot_learning_curves as plot_learning_curves,
    plot_subject_scores as plot_subject_scores,
)
from ._signals import (
    plot_phase_histogram as plot_phase_histogram,
    plot_spectrogram as plot_spectrogram,
    plot_topography as plot_topography,
)
from ._training import Explanation as Explanation, write_training_report as write_training_report
from ._transfer import write_transfer_report as write_transfer_report
