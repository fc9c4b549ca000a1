"""Layers that take raw windows. They hold settings and parameters, and call ``functional``."""

from eegtorch.nn._connectivity import Connectivity, Granger, MultiConnectivity
from eegtorch.nn._dynamic import DynamicConnectivity
from eegtorch.nn._filters import Analytic, Butterworth, Resample
from eegtorch.nn._front import BandLayer, SpatialFilter
from eegtorch.nn._geometry import TangentSpace
from eegtorch.nn._power import BandPower, PowerRatio
from eegtorch.nn._spectral import GFS, Spectrogram

__all__ = [
    "GFS",
    "Analytic",
    "BandPower",
    "Butterworth",
    "Connectivity",
    "DynamicConnectivity",
    "Granger",
    "MultiConnectivity",
    "PowerRatio",
    "Resample",
    "SpatialFilter",
    "Spectrogram",
    "TangentSpace",
]
