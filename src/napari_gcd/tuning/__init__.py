"""Noise level and automatic strength."""
