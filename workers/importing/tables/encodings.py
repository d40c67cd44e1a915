"""Works out how a table's text is encoded."""

import codecs
import re
from pathlib import Path

from lrcore.errors import InputError
from workers.importing.tables.compression import open_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_LATIN = ("cp1252", "cp1250", "cp1254")
_OTHERS = (
    "cp1251",
    "koi8-r",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "gb18030",
    "big5",
    "cp932",
    "cp949",
)
# A table has too few words to tell similar code pages apart, so the commonest get a head start.
_COMMONEST = {"cp1252": 1.6, "gb18030": 2.0}
MOST_WORDS = 2000


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


STRAY_BYTES = "lrcore-western"  # An error handler, for what was pasted into UTF-8.
codecs.register_error(STRAY_BYTES, _as_western)


def detect_encoding(path: Path, notes: list[str], warnings: list[str]) -> str:
    with open_bytes(path) as file:
        start = file.read(4096)
        for mark, name in _MARKS:
            if start.startswith(mark):
                return name
        if start.count(0) > len(start) / 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        if 0 in start or start.startswith((b"PK\3\4", b"\x1f\x8b")):
            raise InputError(f"{path} is not text. Unpack it, or give it its own suffix.")
        file.seek(0)
        words: dict[bytes, None] = {}
        while (lines := file.readlines(1 << 20)) and len(words) < MOST_WORDS:
            if not (text := b"".join(lines)).isascii():
                words |= {
                    cell: None for cell in re.split(rb'[,;\t\r\n"]', text) if not cell.isascii()
                }
    joined = b" ".join(words)
    as_utf8 = joined.decode(errors="replace")
    broken = as_utf8.count("\ufffd")
    if not broken:
        return "utf-8"
    if sum(not letter.isascii() for letter in as_utf8) > 3 * broken:
        notes.append("The text is UTF-8 but for some stray bytes, which were read as cp1252.")
        return "utf-8"
    guess = _code_page(joined)
    example = next(iter(words)).decode(guess, "replace")[:30]
    (notes if guess == "cp1252" else warnings).append(
        f"The text is not UTF-8. It was read as {guess}, which gives {example!r}; "
        "if that is garbled, give --encoding."
    )
    return guess


def _code_page(words: bytes) -> str:
    import chardet

    high, plain = (len(re.findall(kind, words)) for kind in (rb"[\x80-\xff]", rb"[A-Za-z]"))
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{2,}", words)))
    candidates = _LATIN if (high <= plain and in_runs <= 0.7 * high) or high < 4 else _OTHERS
    found = chardet.detect_all(
        words, ignore_threshold=True, include_encodings=candidates, no_match_encoding=candidates[0]
    )
    scores = {
        codecs.lookup(one["encoding"]).name: one["confidence"] for one in found if one["encoding"]
    }
    return max(
        scores,
        key=lambda name: (scores[name] + 0.002) * _COMMONEST.get(name, 1),
        default=candidates[0],
    )
