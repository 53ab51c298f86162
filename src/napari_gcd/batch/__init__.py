"""Jobs that write their result to a file, and can resume after an interruption."""
