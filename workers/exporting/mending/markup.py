"""Changes XML by pattern. A parser would rename the prefixes that Excel's attributes refer to."""

import functools
import re


def element(name: str) -> re.Pattern[bytes]:
    """For one that never holds another of its name. An empty one has neither `body` nor `end`."""
    named = rb"(?:\w+:)?" + name.encode()
    return re.compile(
        rb"(?P<tag><%b(?=[\s/>])[^>]*+>)(?:(?<=/>)|(?P<body>.*?)(?P<end></%b>))" % (named, named),
        re.S,
    )


def prefix_of(tag: bytes) -> bytes:
    found = re.match(rb"<(\w+:)", tag)
    return found[1] if found else b""


@functools.cache
def _attribute(name: str) -> re.Pattern[bytes]:
    return re.compile(rb"""\s%b\s*=\s*["']([^"']*)["']""" % name.encode())


def attribute(tag: bytes, name: str) -> bytes | None:
    found = _attribute(name).search(tag)
    return found[1] if found else None


def with_attribute(tag: bytes, name: str, value: bytes | None) -> bytes:
    """None takes it away."""
    tag = _attribute(name).sub(b"", tag)
    end = len(tag) - 1 - tag.endswith(b"/>")
    own = b"" if value is None else b' %b="%b"' % (name.encode(), value)
    return tag[:end] + own + tag[end:]
