"""Images in overlapping blocks: `tiling` cuts them, `lazy` and `runner` hand them out."""
