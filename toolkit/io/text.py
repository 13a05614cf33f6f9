"""The text of a user's file."""

import codecs
import gzip
import zlib
from pathlib import Path


def read_text(path: Path) -> str:
    """Gzipped or not. It is UTF-8, or UTF-16 where a byte-order mark says so. Stray bytes become U+FFFD."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file.")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is not a whole gzip file: {error}") from None
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. If it is compressed, unpack it first.")
    return text
