"""Kernels of the refinement: the Wiener filter on patches, and the recovery of spots."""
