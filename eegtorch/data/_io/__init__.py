"""From files and objects to recordings."""
