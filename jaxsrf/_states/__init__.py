"""States and ensembles as users hold them, and as the analysis sees them."""
