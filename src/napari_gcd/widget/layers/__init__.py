"""Reading from napari's layers, and showing results in them."""
