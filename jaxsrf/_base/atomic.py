"""Writing a file so that it is whole or absent, with one writer and a version."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A user's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, but is a {type(path).__name__}.")
    return Path(path).expanduser()


def check_writable(path: PathLike) -> Path:
    """The file that `path` leads to, once it is known that it can be replaced."""
    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        raise PermissionError(f"Cannot write {path}: it or its folder is read-only.")
    return target


def flush(path: Path) -> None:
    """Do this before a rename, or a power cut could leave the name on unwritten data."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """For a `with` block: a temporary path, which replaces `path` if the block succeeds."""
    target = check_writable(path)
    name = f".{target.stem[:40]}.{os.urandom(4).hex()}.partial{as_path(path).suffix}"
    temporary = target.with_name(name)
    try:
        yield temporary
        flush(temporary)
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except (OSError, RuntimeError) as error:  # netCDF4 raises the second
        reason = getattr(error, "strerror", None) or error
        message = f"Cannot write it ({reason}), so it is left as it was"
        raise OSError(getattr(error, "errno", None), message, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def only_writer(path: PathLike) -> Iterator[None]:
    """Keep other jobs off a file. The system lifts the lock if this one is killed."""
    import filelock  # slow to import, and needed only here

    target = check_writable(path)
    # Its fallback is a marker file, which a kill would leave behind.
    lock = filelock.FileLock(
        target.with_name(f".{target.name}.lock"), fallback_to_soft=False
    )
    try:
        held = lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BlockingIOError(
            f"Another job is using {path}. Wait for it to end, or choose another path."
        ) from None
    except OSError as error:
        raise OSError(
            f"Cannot lock {path} against a second job ({error.strerror}). Choose a file "
            "system that has locks, such as a local disk, or Lustre mounted with flock."
        ) from error
    with held:
        yield


def check_version(source: object, found: object, newest: int) -> None:
    """Refuse a format that this release does not know."""
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{source} has format version {found}, but the newest that this jaxsrf reads "
            f"is {newest}. Upgrade jaxsrf, unless the file has been edited."
        )
