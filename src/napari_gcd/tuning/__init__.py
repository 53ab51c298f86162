"""Choosing the automatic values of a job from a sample of each channel. Start at `choice`."""
