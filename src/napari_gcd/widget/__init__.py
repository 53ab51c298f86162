"""The napari dock. It holds no numerics."""
