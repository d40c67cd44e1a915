"""A workbook's styles, with a coloured twin for each one that a changed cell has."""

from workers.exporting.mending.markup import element, prefix_of, with_attribute

FILLED, REPLACED = b"FFDDEBF7", b"FFFFE699"  # Pale blue, and amber.
_FILLS, _FILL, _FORMATS, _FORMAT = map(element, ("fills", "fill", "cellXfs", "xf"))
# Each colon stands for the prefix of the workbook's own elements.
_SOLID = b'<:fill><:patternFill patternType="solid"><:fgColor rgb="%b"/></:patternFill></:fill>'


class Styles:
    def __init__(self, text: bytes):
        self._text, self._twins = text, dict[tuple[int, bool], int]()
        self._lists = fills, formats = _FILLS.search(text), _FORMATS.search(text)
        self._fills = [one[0] for one in _FILL.finditer(fills[0])] if fills else []
        self._formats = [one[0] for one in _FORMAT.finditer(formats[0])] if formats else []
        self._own = len(self._formats)

    def marked(self, style: int, filled: bool) -> int:
        if not self._fills or style >= self._own:  # Some programs write no styles at all.
            return style
        if (style, filled) not in self._twins:
            tag, end, rest = self._formats[style].partition(b">")
            # Excel takes the first two fills for its own, whatever they are.
            number = max(len(self._fills), 2) + (not filled)
            tag = with_attribute(tag + end, "fillId", b"%d" % number)
            self._twins[style, filled] = len(self._formats)
            self._formats.append(with_attribute(tag, "applyFill", b"1") + rest)
        return self._twins[style, filled]

    def text(self) -> bytes:
        if not self._twins:
            return self._text
        text, fills = self._text, self._fills + self._fills[: len(self._fills) < 2]
        fills += [_SOLID.replace(b":", prefix_of(fills[0])) % one for one in (FILLED, REPLACED)]
        for found, members in zip(self._lists, (fills, self._formats), strict=True):
            assert found
            tag = with_attribute(found["tag"], "count", b"%d" % len(members))
            text = text.replace(found[0], tag + b"".join(members) + found["end"], 1)
        return text
