"""A stand-in for CuPy that runs the shipped CUDA text on the host, and is stricter than a GPU.

`arrays` keeps device arrays apart from NumPy's, `modules` compiles and launches kernels, and
`stand_in` puts them together under CuPy's names.
"""
