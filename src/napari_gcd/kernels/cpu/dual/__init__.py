"""Kernels of the dual method, which updates one variable for each pair of neighbours."""
