"""Linear algebra that is smooth, batches well and cannot deadlock."""
