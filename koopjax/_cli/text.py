"""Decoding the bytes of a file into text, whichever program saved it.

The encoding is the user's, or the one that a byte-order mark shows, or UTF-8. If none of those
applies, the file is in a legacy *code page*, such as Windows' cp1252, which has to be guessed.
"""

import codecs
import contextlib
import re
import sys
import unicodedata
from collections.abc import Sequence

import charset_normalizer

from koopjax._cli.messages import Mistake, fold, note

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Where the evidence does not decide between these code pages, the earliest is taken.
_CODE_PAGES = (
    *("cp1252", "cp1251", "cp1253", "cp1250", "cp1254"),
    *("gbk", "cp932", "cp949", "big5", "mac_roman", "cp850"),
)
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"%PDF-": "a PDF document",
}
# Guesses look at only this many bytes or characters, so that a large file is no slower to judge.
_SAMPLE_LENGTH = 2**16
# This matches what numbers have beyond ASCII: a no-break space, an apostrophe, a dash or full-width
# digits.
_IN_NUMBER = re.compile(
    r"[0-9]\u00a0|\u00a0[0-9]|[0-9]\u2019[0-9]{3}|(?<!\w)[−–][0-9]|[\uff10-\uff19]"
)


def read_bytes(path: str, limit: int | None = None) -> bytes:
    """Return the content of a file, or of standard input for `-`. Refuse over `limit` bytes."""
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        raw = file.read(-1 if limit is None else limit + 1)
    if limit is not None and len(raw) > limit:
        raise Mistake(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    return raw


def decode(path: str, raw: bytes, encoding: str | None = None, names: Sequence[str] = ()) -> str:
    """Return the text of a file, with `\\n` at the ends of its lines.

    Args:
        path: The file's name, for messages.
        raw: Its content.
        encoding: Its encoding, if the user gave one.
        names: Words that it should hold, by which a legacy code page can be recognised.
    """
    for start, kind in _BINARY_SIGNATURES.items():
        if raw.startswith(start):
            raise Mistake(f"{path} is {kind}, not text. Save it as text: a table as CSV.")
    encoding = encoding or _wide_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else _decode_by_guessing(path, raw, names)
    except LookupError:
        raise Mistake(f"{encoding!r} is not an encoding. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise Mistake(
            f"{path}, line {line}: the bytes are not valid {encoding}. Save the file as UTF-8."
        ) from None
    # Text may have a few stray control characters, but more of them mean a binary file.
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:_SAMPLE_LENGTH])) > 4:
        raise Mistake(f"{path} is not a text file. Save it as text: a table as CSV.")
    # Remove padding, the end-of-file character of DOS, and invisible marks.
    text = re.sub("[\x00\x1a\ufeff\u200b\u200e\u200f]", "", text)
    if not text.strip():
        raise Mistake(f"{path} is empty. Check that it was saved in full.")
    return unicodedata.normalize("NFC", re.sub("\r\r?\n|\r", "\n", text))


def _wide_encoding(raw: bytes) -> str | None:
    """Return UTF-16 or UTF-32 if a byte-order mark or a zero in every other byte shows it."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:_SAMPLE_LENGTH:2], raw[1:_SAMPLE_LENGTH:2]
    # In UTF-16, the high byte of every ASCII character is zero.
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > 4 * low.count(0):
            return encoding
    return None


def _decode_by_guessing(path: str, raw: bytes, names: Sequence[str]) -> str:
    """Decode bytes as UTF-8 if they are valid, and otherwise by a guess, which is noted."""
    # Each byte that is not valid UTF-8 becomes a character from U+DC80 to U+DCFF.
    text = raw.decode("utf-8", "surrogateescape")
    if text.isascii() or not (invalid_count := len(re.findall("[\udc80-\udcff]", text))):
        return text
    # If most characters beyond ASCII are valid UTF-8, the others were probably pasted in.
    if len(re.findall("[^\x00-\x7f]", text)) >= 2 * invalid_count + 1:
        page = "UTF-8 with some cp1252"
        text = re.sub("[\udc80-\udcff]", _as_cp1252, text)
    else:
        page = _guess_code_page(raw, names)
        text = raw.decode(page, "replace")
    note(f"{path} is not UTF-8, and was read as {page}. If words look wrong, save it as UTF-8.")
    return text


def _as_cp1252(escape: re.Match[str]) -> str:
    """Return the character that a byte which is not valid UTF-8 stands for in cp1252."""
    return escape[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _guess_code_page(raw: bytes, names: Sequence[str]) -> str:
    """Return the code page that spells the expected `names` and the numbers, or the likeliest."""
    sample = b"\n".join(line for line in raw.splitlines() if not line.isascii())[:_SAMPLE_LENGTH]
    non_ascii_names = [fold(name) for name in names if not name.isascii()]

    def matches(page: str) -> tuple[int, int]:
        """Count the expected names, and the special characters of numbers, that a page gives."""
        text = sample.decode(page, "replace")
        words = {fold(word) for word in re.findall(r"\w+", text)}
        return len(words.intersection(non_ascii_names)), len(_IN_NUMBER.findall(text))

    scores = {page: matches(page) for page in _CODE_PAGES}
    pages = [page for page, score in scores.items() if score == max(scores.values())]
    # Keep the first of the best pages if it spells an expected name. Keep it too if no three bytes
    # in a row are beyond ASCII, since statistics cannot tell code pages apart by a few accents
    # among Latin letters.
    if scores[pages[0]][0] or not re.search(rb"[\x80-\xff]{3}", sample):
        return pages[0]
    guess = charset_normalizer.from_bytes(sample, cp_isolation=pages).best()
    return guess.encoding if guess else pages[0]
