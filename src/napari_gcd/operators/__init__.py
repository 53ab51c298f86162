"""The matrix A of the data fit, with its adjoint, on any device."""
