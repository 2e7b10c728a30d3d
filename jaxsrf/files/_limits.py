"""What a file may hold: its size, and the version of its format."""

MOST_BYTES = 2**31  # of a text file
LONGEST_LINE = 2**25
MOST_VALUES = 2 * 10**8
MOST_COLUMNS = 10**6


def check_bytes(source: str, size: int) -> None:
    """Refuse text that would fill the memory."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{source} has {size:,} bytes, but the limit for text is {MOST_BYTES:,}. "
            "Split it, or convert it to NetCDF."
        )


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table that would fill the memory, before reading it."""
    if columns > MOST_COLUMNS or rows * columns > MOST_VALUES:
        raise ValueError(
            f"{source} has {rows:,} rows of {columns:,} columns, but the limits are "
            f"{MOST_COLUMNS:,} columns and {MOST_VALUES:,} values. Take a part of it."
        )


def check_version(source: object, found: object, newest: int) -> None:
    """Refuse a format that this release does not know."""
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{source} has format version {found}, but the newest that this jaxsrf reads "
            f"is {newest}. Upgrade jaxsrf, unless the file has been edited."
        )
