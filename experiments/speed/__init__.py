"""What compiling and sweeping cost."""
