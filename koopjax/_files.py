"""Writing a file so that a failure leaves whatever was there before."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from typing import BinaryIO


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only if the block ends without an exception.

    A symbolic link is followed, and an existing file keeps its permissions. A pipe, a device or
    this process's standard output cannot be replaced, so those are written as the block goes.

    Raises:
        OSError: On entry, and naming `path`, if it cannot be written.
    """
    path = os.fspath(path)
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    if old is not None and (stream := _open_in_place(path, old)) is not None:
        with stream:
            yield stream
        return
    if not os.path.basename(path):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
    # Renaming needs only the folder's permission, and would overwrite a read-only file.
    if old is not None and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".koopjax-{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            if old is not None:
                _copy_permissions(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and error.filename == draft:
            raise OSError(error.errno, error.strerror, path) from None
        raise


def _open_in_place(path: str, status: os.stat_result) -> BinaryIO | None:
    """Open `path` for writing if it is a pipe, a device or a standard stream. Else return None."""
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            # Opening /dev/stdout anew would truncate a file that the shell is appending to.
            if status.st_ino and os.path.samestat(status, os.fstat(descriptor)):
                return open(os.dup(descriptor), "wb")
    return None if stat.S_ISREG(status.st_mode) else open(path, "wb")


def _copy_permissions(draft: str, old: os.stat_result) -> None:
    """Give `draft` the `old` file's owner and permissions, as far as the system allows."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(AttributeError, OSError):  # Windows has no chown.
            os.chown(draft, *owner)
    with contextlib.suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))
