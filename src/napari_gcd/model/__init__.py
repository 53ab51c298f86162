"""What is being minimised: settings, potentials, layout and checks on input."""
