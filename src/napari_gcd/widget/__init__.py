"""The napari dock. `requests`, `session`, `errands` and `regions` hold its logic, free of Qt."""
