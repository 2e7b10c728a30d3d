"""Prove the library on a real GPU, and time it there, in one short command."""
