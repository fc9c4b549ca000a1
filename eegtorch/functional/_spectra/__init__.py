"""Power spectra by Welch's method, and what is read from them."""
