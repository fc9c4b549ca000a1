"""Simulated signals and corpora."""
