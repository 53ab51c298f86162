"""What the user sees: controls, plots and status."""
