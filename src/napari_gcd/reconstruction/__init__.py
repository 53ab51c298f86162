"""Reconstruction of an image from projections or k-space samples, with the denoiser's penalties."""
