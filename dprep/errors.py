"""The one exception type, and the paper's exit statuses."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from os import PathLike

from dprep.codes import Code

_LOGIN = re.compile(r"(?i)(\b(?:redis|smtp|ftp|unix|http)[\w+]*:/*[^\s:]*:)(?:\S*|[^\n]*?)@")
_PASSWORD = re.compile(r"(?i)(password=)[^&\s]*")
_OF_THE_FILE = (
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG),
    *(errno.EACCES, errno.EPERM, errno.ENXIO, errno.EINVAL, errno.ESPIPE, None),
)


class Status(IntEnum):
    SUCCESS = 0
    FATAL = 200
    REPLACE = 216


class DprepError(Exception):
    """A fault in the input or the settings: the paper's error code, the file and the cause.

    `cut` says that the file looks unfinished, so that its sender may still complete it.
    """

    def __init__(self, code: Code, cause: str, file: str = "", cut: bool = False) -> None:
        cause, file = redacted(cause), redacted(file)
        super().__init__(code, cause, file, cut)
        self.code = code
        self.cause = cause
        self.file = file
        self.cut = cut

    def __str__(self) -> str:
        return printable(": ".join(part for part in (self.code, self.file, self.cause) if part))


class SettingError(DprepError):
    """A setting that is wrong. `key` is its dotted name, such as `edos.window_max`."""

    def __init__(self, key: str, cause: str, file: str = "") -> None:
        super().__init__(Code.E_BAD_INPUT_PARAM, f"{key}: {cause}", file)
        self.key = key

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        return DprepError, (self.code, self.cause, self.file)


def is_transient(error: OSError) -> bool:
    """Whether it says nothing of the file, only of the moment: ESTALE, EIO, EMFILE and the like."""
    return error.errno not in _OF_THE_FILE


@contextmanager
def naming_file(
    file: str | PathLike[str], unreadable: Code = Code.E_FILE_ACCESS, *, always: bool = False
) -> Iterator[None]:
    """Name `file` in any error raised inside, so that parsers need know only bytes.

    A passing error stays an `OSError`, to be tried again, unless the file is `always` to blame.
    """
    try:
        yield
    except DprepError as error:
        raise DprepError(error.code, error.cause, error.file or str(file), error.cut) from None
    except OSError as error:
        if is_transient(error) and not always:
            raise OSError(error.errno, error.strerror, error.filename or str(file)) from None
        raise DprepError(unreadable, error.strerror or str(error), str(file)) from None


@contextmanager
def unless_absent() -> Iterator[None]:
    """Go on after the block if its file is not there or may not be read, but not past an outage."""
    try:
        yield
    except OSError as error:
        if is_transient(error):
            raise


def redacted(text: str) -> str:
    """Without the password of any URL in it, however badly the URL is written."""
    return _PASSWORD.sub(r"\1***", _LOGIN.sub(r"\1***@", text))


def printable(text: str) -> str:
    """Text from outside, made safe for one line of a log, a terminal or a mail header."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


def counted(number: int, noun: str) -> str:
    """Such as `1 file` or `1,200 files`, for a message."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
