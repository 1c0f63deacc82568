"""From the bytes of a file to its text, whichever program saved it."""

import codecs
import contextlib
import re
import sys
import unicodedata
from collections.abc import Sequence

import charset_normalizer

from koopjax._cli.messages import Mistake, fold, note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1251", "cp1253", "cp1250", "cp1254"),
    *("gbk", "cp932", "cp949", "big5", "mac_roman", "cp850"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"%PDF-": "a PDF document",
}
_SAMPLE = 2**16
# What numbers have beyond ASCII: a no-break space, an apostrophe, a dash or full-width digits.
_IN_NUMBER = re.compile(
    r"[0-9]\u00a0|\u00a0[0-9]|[0-9]\u2019[0-9]{3}|(?<!\w)[−–][0-9]|[\uff10-\uff19]"
)


def read_bytes(path: str, limit: int | None = None) -> bytes:
    """The content of a file, or of standard input for `-`, if it is within `limit` bytes."""
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        raw = file.read(-1 if limit is None else limit + 1)
    if limit is not None and len(raw) > limit:
        raise Mistake(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    return raw


def decode(path: str, raw: bytes, encoding: str | None = None, names: Sequence[str] = ()) -> str:
    """The text of a file, with `\\n` at the ends of its lines.

    Args:
        path: The file's name, for messages.
        raw: Its content.
        encoding: Its encoding, if the user gave one.
        names: Words that it should hold, by which a legacy code page can be recognised.
    """
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise Mistake(f"{path} is {kind}, not text. Save it as text: a table as CSV.")
    encoding = encoding or _marked(raw)
    try:
        text = raw.decode(encoding) if encoding else _unmarked(path, raw, names)
    except LookupError:
        raise Mistake(f"{encoding!r} is not an encoding. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise Mistake(
            f"{path}, line {line}: the bytes are not valid {encoding}. Save the file as UTF-8."
        ) from None
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:_SAMPLE])) > 4:
        raise Mistake(f"{path} is not a text file. Save it as text: a table as CSV.")
    text = re.sub("[\x00\x1a\ufeff\u200b\u200e\u200f]", "", text)
    if not text.strip():
        raise Mistake(f"{path} is empty. Check that it was saved in full.")
    return unicodedata.normalize("NFC", re.sub("\r\r?\n|\r", "\n", text))


def _marked(raw: bytes) -> str | None:
    """The wide encoding that a byte-order mark shows, or a zero in every other byte."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:_SAMPLE:2], raw[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > 4 * low.count(0):
            return encoding
    return None


def _unmarked(path: str, raw: bytes, names: Sequence[str]) -> str:
    text = raw.decode("utf-8", "surrogateescape")
    if text.isascii() or not (bad := len(re.findall("[\udc80-\udcff]", text))):
        return text
    if len(re.findall("[^\x00-\x7f]", text)) >= 2 * bad + 1:
        page = "UTF-8 with some cp1252"
        text = re.sub("[\udc80-\udcff]", _as_western, text)
    else:
        page = _code_page(raw, names)
        text = raw.decode(page, "replace")
    note(f"{path} is not UTF-8, and was read as {page}. If words look wrong, save it as UTF-8.")
    return text


def _as_western(escape: re.Match[str]) -> str:
    return escape[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _code_page(raw: bytes, names: Sequence[str]) -> str:
    """The code page that spells the expected names and the numbers, or else the likeliest one."""
    sample = b"\n".join(line for line in raw.splitlines() if not line.isascii())[:_SAMPLE]
    foreign = [fold(name) for name in names if not name.isascii()]

    def spelled(page: str) -> tuple[int, int]:
        text = sample.decode(page, "replace")
        words = {fold(word) for word in re.findall(r"\w+", text)}
        return len(words.intersection(foreign)), len(_IN_NUMBER.findall(text))

    scores = {page: spelled(page) for page in _CODE_PAGES}
    pages = [page for page, score in scores.items() if score == max(scores.values())]
    # Statistics cannot tell code pages apart by a few accents among Latin letters.
    if scores[pages[0]][0] or not re.search(rb"[\x80-\xff]{3}", sample):
        return pages[0]
    guess = charset_normalizer.from_bytes(sample, cp_isolation=pages).best()
    return guess.encoding if guess else pages[0]
