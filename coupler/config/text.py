"""The text of a file, however an editor saved it."""

import codecs
import re
from pathlib import Path

from exchange.errors import InputError

MAX_BYTES = 1_000_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the config: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a config may have {MAX_BYTES:,} bytes at most; is this the right file?")
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return _with_plain_spacing(text)
    raise InputError(f"{path}: this is not a text file; a config is YAML, best saved as UTF-8")


def _encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    # Without a mark, YAML tells UTF-16 by the zero byte of its first character.
    if b"\0" in raw[:2]:
        return ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252", "latin-1"]


def _with_plain_spacing(text: str) -> str:
    text = re.sub(r"\r+\n|\r", "\n", text).removesuffix("\x1a")  # DOS ended a file with that character
    # Text pasted from a web page has no-break spaces, which YAML takes for letters.
    return re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda run: " " * len(run[0]), text)
