"""What is read from napari's layers, and shown in them."""
