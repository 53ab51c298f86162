"""The tolerances within which two measurements count as equal. All noise decisions use them."""

Z_SIGNIFICANT, Z_UNLIKELY, Z_CERTAIN = 2.0, 3.0, 4.0
"""Z-scores, in standard errors. Chance exceeds them once in 40, in 700 and in 30,000 trials."""
NEGLIGIBLE = 0.05
"""The fraction that is neglected: a variance that is off by this costs under 0.05 dB."""
SAME_RATIO, SIMILAR_RATIO = 1.2, 1.6
"""The factors within which two powers count as equal but for a trace of detail. `SAME_RATIO` is for
means over the whole sample, and `SIMILAR_RATIO` for means over some of its patches.
`benchmarks/constants.py` fits both."""
HARMLESS_RATIO = 2.0
"""A Wiener filter that assumes up to this many times the true variance makes no signal worse."""
MIN_SAMPLES = 20
"""The fewest independent values for an estimate. Their mean square gives a variance to a third."""
EXTREME_QUANTILE = 0.999
"""The quantile that stands for the brightest or the steepest places, and ignores a few pixels."""
MAX_STEPS = 6
"""The most steps of a search or a reweighting. Each at least halves the error."""
MIN_BITS = 8
"""No detector has fewer bits, so an image may have been rounded to this many."""
TINY = 1e-7
"""Below this fraction of the largest power, float32 leaves only rounding. It stands in for 0."""
