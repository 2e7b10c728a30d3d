"""Loops, platforms and compiler options: how JAX is made to do the work."""
