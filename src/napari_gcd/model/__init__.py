"""What is being minimised: settings, potentials, neighbourhoods and checks on input."""
