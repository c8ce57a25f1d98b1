"""Sizes past which a request is refused before anything is allocated. See docs/limits.md."""

MIN_CLUSTERS = 6  # five clusters have 16 distinct sign flips, so no p-value below 0.0625
MAX_CELLS = 1_000
MAX_DEFAULT_TERMS = 200
MAX_TERM_COLUMNS = 1_000
MAX_RESAMPLES = 1_000_000
MAX_DENSE_CLUSTER = 5_000  # rows of a cluster whose covariance is held as a matrix
MAX_DENSE_ENTRIES = 250_000_000  # entries of all those matrices together
MAX_SIMULATED_VALUES = 500_000_000
MAX_REPEATED_ROWS = 10_000_000  # that a regression's freq_weights stand for
MAX_DF_WORK = 5e10  # clusters x contrasts x coefficients^2, for Bell and McCaffrey's df
MAX_VISITS = 100

# Numbers in one working array. Wide problems are cut into pieces of about this size.
CHUNK = 2_000_000
