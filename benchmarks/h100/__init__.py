"""What the hot paths compile to on an H100, found on a machine that has none."""
