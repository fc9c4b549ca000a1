"""Connectivity over time."""
