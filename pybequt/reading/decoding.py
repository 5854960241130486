"""The bytes of a text file, as UTF-8."""

import gzip
import zlib

from pybequt.errors import PyBeQutError, option

_USUAL_ENCODINGS = (
    "'cp1252' (Windows, Western Europe), 'cp1250' (Central Europe), 'cp1251' (Cyrillic), "
    "'mac_roman', or 'utf-16' (Excel's Unicode text)"
)


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (EOFError, zlib.error) as error:
            raise PyBeQutError(f"the compressed file is damaged ({error}).") from None
    remedy = f"Give {option('encoding')}, such as {_USUAL_ENCODINGS}."
    try:
        text = content.decode(encoding or "utf-8").rstrip("\x00\x1a")
    except (LookupError, UnicodeError) as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise PyBeQutError(
            f"it is not a text table in {encoding or 'UTF-8'}: see line {line}. {remedy}"
        ) from None
    if "\x00" in text:
        raise PyBeQutError(
            f"it is not a text table in {encoding or 'UTF-8'}, nor a format that its extension "
            f"names. {remedy}"
        )
    # Files that were joined have a byte-order mark each.
    return text.replace("\ufeff", "").encode(errors="replace")
