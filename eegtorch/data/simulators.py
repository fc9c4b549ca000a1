"""Signals whose connectivity is known. For labelled data sets see ``eegtorch.data.simulated``."""

from eegtorch.data._simulation.kuramoto import kuramoto
from eegtorch.data._simulation.parts import Simulation
from eegtorch.data._simulation.signals import autoregressive, band_noise, switching_sines

__all__ = ["Simulation", "autoregressive", "band_noise", "kuramoto", "switching_sines"]
