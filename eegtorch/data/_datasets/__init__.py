"""From data sets, manifests and other input to a corpus."""
