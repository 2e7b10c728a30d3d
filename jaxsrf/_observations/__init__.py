"""What was observed, with what errors, and where on a grid."""
