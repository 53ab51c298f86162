"""Images in overlapping blocks: `tiling` cuts them, `lazy` and `runner` solve the blocks."""
