"""What the noise in an image is, and whether what was removed looks like it.

Start reading at `survey`. A sample is a NumPy array, with NaN for missing pixels.
"""
