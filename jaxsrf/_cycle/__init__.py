"""What a filter is to its drivers, and the one scan that cycles any of them."""
