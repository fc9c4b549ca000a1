"""Connectivity of single recordings."""
