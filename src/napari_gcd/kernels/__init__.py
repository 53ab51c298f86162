"""The numerical kernels, written once for the CPU and once for CUDA.

`interface` lists them, and `devices` chooses between the two.
"""
