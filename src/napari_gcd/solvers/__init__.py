"""One file per method. A solver only steps, and knows no device; `run` owns the loop."""
