"""Constants that every backend shares."""

# What ``pair_means`` averages beside abs(lag), where lag = Im(z_i conj(z_j)).
LAG = 0
SIGN = 1
SOFT_SIGN = 2  # lag / (softness + abs(lag))
SQUARE = 3
# The Hermitian matrix product: lag beside Re(z_i conj(z_j)), which takes the place of abs(lag).
PRODUCT = 4

# A channel is flat if no sample differs from the first by more than this many rounding steps.
FLAT_ULPS = 16

# The rows of the largest matrix that a GPU's registers hold together with its eigenvectors.
LARGEST_JACOBI = 64
