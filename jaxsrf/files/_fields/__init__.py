"""One analysis of gridded members that need not fit in memory."""
