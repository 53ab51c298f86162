"""Solving a large image in overlapping tiles.

`tiling` chooses the tiles, and `solving` solves one. `lazy` runs them as a Dask graph, and `runner`
runs them straight into an output array.
"""
