"""The second stage: the minimiser guides Wiener filters on overlapping blocks."""
