"""The CT projector and its adjoint."""
