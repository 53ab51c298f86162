"""One file per method. A solver only steps, and knows no device; the engine owns the loop."""
