"""Fused loops behind ``torch.library`` ops. Internal: use :mod:`eegtorch.functional`."""

from eegtorch.kernels._backends import (
    cpu_vectors,
    difference_counts,
    has_triton,
    listed_means,
    may_compile,
    without_compiler,
)
from eegtorch.kernels._capture import CapturedStep, Step, can_capture
from eegtorch.kernels._dispatch import channel_gain, correlations, eigen, pair_means, phasors
from eegtorch.kernels._examination import Verdict, examine, timed_shape
from eegtorch.kernels._lengths import is_smooth, next_smooth
from eegtorch.kernels._memory import computed_once, computing_afresh, constant, empty, items_at_once
from eegtorch.kernels._onnx.matrices import matrix_function
from eegtorch.kernels._onnx.mode import in_onnx_form, onnx_forms, onnx_ready
from eegtorch.kernels._onnx.split import Split
from eegtorch.kernels._ops import lane_fft, rici_growth
from eegtorch.kernels._precision import full_precision
from eegtorch.kernels._recursion import recursive_filter, torchaudio_functional
from eegtorch.kernels._reference.correlation import with_diagonal
from eegtorch.kernels._reference.eigen import has_faulty_cusolver
from eegtorch.kernels._reference.rici import LOST_SHARE, prefix_sums
from eegtorch.kernels._reference.traceable import PlainForms, plain_form
from eegtorch.kernels._terms import LAG, PRODUCT, SIGN, SOFT_SIGN, SQUARE
from eegtorch.kernels._transforms import is_differentiated, pulled_back, transformed, with_gradient

__all__: list[str] = []
