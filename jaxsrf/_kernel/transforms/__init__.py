"""The filters' transforms, one file for each family."""
