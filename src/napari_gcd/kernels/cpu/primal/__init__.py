"""Kernels that update or measure the pixels themselves: GCD, FAD, the cost and the gap."""
