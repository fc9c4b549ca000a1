"""Measures in windows that move along the signal."""
