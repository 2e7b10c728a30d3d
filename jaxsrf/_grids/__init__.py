"""Where the values of a field lie, and how to interpolate between them."""
