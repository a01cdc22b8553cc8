"""The text in a file's bytes, however an editor saved it."""

import codecs
from contextlib import suppress

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_text(raw: bytes) -> str | None:
    """From UTF-8, UTF-16, UTF-32 or a Western code page. None if it is not text."""
    for encoding in _encodings(raw):
        with suppress(UnicodeDecodeError):
            if "\0" not in (text := raw.removeprefix(codecs.BOM_UTF8).decode(encoding)):
                return text
    return None


def _encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    # Without a mark, UTF-16 shows by the zero byte of its first character.
    if b"\0" in raw[:2]:
        return ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    # ASCII is the same in every code page, so a wrong guess can only misspell a name, which is then not found.
    return ["utf-8", "cp1252", "latin-1"]
