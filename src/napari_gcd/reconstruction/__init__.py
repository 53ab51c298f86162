"""From projections, or samples of k-space, to an image. It shares the denoiser's penalties."""
