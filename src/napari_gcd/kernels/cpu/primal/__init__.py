"""Kernels that update or measure the pixels themselves, rather than dual variables.

They serve group coordinate descent (GCD), fast ADMM (FAD), the cost and the bound on its gap.
"""
