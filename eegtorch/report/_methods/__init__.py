"""methods.md: the Methods section of a paper, from the record of a run."""
