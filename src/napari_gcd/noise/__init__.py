"""Measuring the noise in an image, and checking that what was removed looks like noise.

Start reading at `survey`. A sample is a mosaic of crops of the image (see `tuning.sampling`): a
NumPy array with NaN for missing pixels. A patch is a small window of the sample.
"""
