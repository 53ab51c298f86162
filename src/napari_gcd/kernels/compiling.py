"""Which kernels are being compiled just now, so that a front door can say why it waits."""

active: set[object] = set()
