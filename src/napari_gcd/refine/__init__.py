"""The second stage: the minimiser is the pilot of Wiener filters on overlapping patches."""
