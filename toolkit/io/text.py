"""The text of a user's file."""

import codecs
from pathlib import Path


def read_text(path: Path) -> str:
    """As UTF-8, or as UTF-16 where a byte-order mark says so. Stray bytes, as in an old comment, become U+FFFD."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file.")
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. If it is compressed, unpack it first.")
    return text
