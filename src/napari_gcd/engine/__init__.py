"""One solve on one device: plan it, prepare each part, run, and stop."""
