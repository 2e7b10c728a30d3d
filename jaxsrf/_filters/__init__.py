"""The interface of a filter, the one scan that cycles any, and the built-in filters."""
