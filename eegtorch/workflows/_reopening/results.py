"""The classes of the results. They live with the figures that they draw."""

from eegtorch.report import Comparison, ConnectivityResult, Evidence, Metrics, TimeCourses

__all__ = ["Comparison", "ConnectivityResult", "Evidence", "Metrics", "TimeCourses"]
