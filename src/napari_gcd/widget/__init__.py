"""The napari widgets for denoising and CT reconstruction. They hold no numerics."""
