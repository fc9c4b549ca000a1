"""From recordings to windows, and from windows to batches."""
