"""Analyses that train nothing."""
