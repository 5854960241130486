"""The bytes of a text file, in any encoding, as UTF-8."""

import codecs
import gzip
import re
import zlib

from pybequt.errors import PyBeQutError, option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other code pages, and UTF-8, turn into when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[ÃÂ][\xa1-\xbf]|[ƒ„†‡ˆ‹‚�¤¦¨¬¯¸]|[a-z]Ž|[a-z][³¹¿][a-z]"
)


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (EOFError, zlib.error) as error:
            raise PyBeQutError(f"the compressed file is damaged ({error}).") from None
    declared = encoding or next((name for m, name in _MARKS.items() if content.startswith(m)), None)
    even = content[:2000:2].count(0)
    odd = content[1:2000:2].count(0)
    if declared is None and max(even, odd) > 10 * min(even, odd) + 3:
        declared = "utf-16-be" if even > odd else "utf-16-le"
    if declared is None and content.isascii() and b"\x00" not in content:
        return content.rstrip(b"\x1a")
    try:
        text = content.decode(declared or "utf-8")
    except (LookupError, UnicodeError) as error:
        if declared:
            raise PyBeQutError(
                f"it is not {declared} text ({error}). Give {option('encoding')}."
            ) from None
        text = content.decode("cp1252", errors="replace")
        if "\x00" not in text and (odd_text := _NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd_text.start()) + 1
            raise PyBeQutError(
                f"it is not UTF-8, and as Windows-1252 line {line} would hold {odd_text[0]!r}. "
                f"Give {option('encoding')}, such as 'cp1250', 'cp1251' or 'mac_roman'."
            ) from None
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise PyBeQutError("it is not a text table, nor a format that its extension names.")
    return text.replace("\ufeff", "").encode(errors="replace")
