"""Finished output folders, as the objects that their workflows return."""
