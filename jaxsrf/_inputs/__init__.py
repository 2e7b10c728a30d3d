"""What comes from outside: users' numbers and dates, and optional packages."""
