"""Graphs of connectivity matrices."""
