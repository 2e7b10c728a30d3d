"""The one analysis, the interfaces of its parts, and the transforms."""
