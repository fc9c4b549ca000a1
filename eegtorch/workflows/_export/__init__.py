"""Models as files that run without eegtorch."""
