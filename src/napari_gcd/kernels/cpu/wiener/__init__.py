"""Kernels of the second stage: the Wiener filter on patches, and the recovery of spots."""
