"""The kernels that are being compiled at this moment, so that the dock can explain the wait."""

active: set[object] = set()
