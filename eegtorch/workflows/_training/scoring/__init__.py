"""Scores of held-out predictions, and what says where they come from."""
