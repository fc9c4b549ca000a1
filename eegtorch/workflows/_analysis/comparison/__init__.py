"""Tests between conditions or groups."""
