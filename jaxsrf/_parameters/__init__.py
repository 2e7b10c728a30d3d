"""The numbers in a filter: their ranges, their dtypes, and how they are picked."""
