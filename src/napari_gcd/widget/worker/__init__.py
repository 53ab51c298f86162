"""The work behind the dock, free of Qt."""
