"""Jobs from file to file, and resuming them."""
