"""Live and replayed streams."""
