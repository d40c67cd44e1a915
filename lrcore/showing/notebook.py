"""A result as HTML, for a notebook. It has no script, and takes the notebook's own colours."""

from collections.abc import Iterable, Mapping
from html import escape

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE
from lrcore.showing import is_about_cleaning
from lrcore.showing.subject import Scores, peaks_of
from lrcore.showing.words import Listing, Told

WIDTH, HEIGHT = 600, 60
# Jupyter would take text between dollar signs for TeX.
_NO_TEX = "tex2jax_ignore mathjax_ignore"
_LEFT = ' style="text-align:left"'


def html_of(
    summary: Mapping[str, object],
    hint: str,
    scores: Scores | None = None,
    listing: Listing | None = None,
) -> str:
    """`hint` says what to call next."""
    parts = [f"<p><strong>lrcore result</strong>: {escape(', '.join(_facts(summary)))}</p>"]
    for warning in _listed(summary["warnings"]):
        style = "border-left:4px solid #e8a50c;padding-left:8px"
        parts.append(f'<p style="{style}">Warning: {escape(warning)}</p>')
    notes = _listed(summary["notes"])
    parts += [f"<p>{escape(note)}</p>" for note in notes if is_about_cleaning(note)]
    if scores is not None:
        parts.append(_sparkline(scores))
    if listing:
        parts.append(_events(listing))
    if rest := "".join(f"<li>{escape(one)}</li>" for one in notes if not is_about_cleaning(one)):
        parts.append(f"<details><summary>How it was done</summary><ul>{rest}</ul></details>")
    parts.append(f'<p style="opacity:0.7">{escape(hint)}</p>')
    return f'<div class="{_NO_TEX}" style="overflow-wrap:break-word">{"".join(parts)}</div>'


def _listed(texts: object) -> list[str]:
    return list(map(str, texts)) if isinstance(texts, Iterable) else []


def _facts(summary: Mapping[str, object]) -> list[str]:
    facts = [" x ".join(_listed(summary["shape"])), f"method {summary['method']}"]
    if summary.get("rank") is None:
        return facts
    shares = f"{summary['outlier_share']:.1%} outliers", f"{summary['missing_share']:.1%} missing"
    return [*facts, f"rank {summary['rank']}", *shares, str(summary["stop_reason"])]


def _sparkline(scores: Scores) -> str:
    """On a scale that keeps the limit in sight beside a very high peak."""
    heights, limit = np.arcsinh(peaks_of(scores, WIDTH)[1] / DEFAULT_SCORE), np.arcsinh(1)
    unit = (HEIGHT - 2) / max(heights.max(), 1.2 * limit)
    places = zip(np.linspace(0, WIDTH, len(heights)), HEIGHT - unit * heights, strict=True)
    points = " ".join(f"{x:.0f},{y:.0f}" for x, y in places)
    return (
        '<div style="opacity:0.7">Each sample\'s anomaly score, and the limit for an event:</div>'
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" style="max-width:100%">'
        f'<polyline points="{points}" fill="none" stroke="currentColor" opacity="0.6"/>'
        f'<path d="M0 {HEIGHT - unit * limit:.0f}H{WIDTH}" stroke="#e8590c" stroke-dasharray="4"/>'
        "</svg>"
    )


def _events(listing: Listing) -> str:
    title = listing.headline.capitalize()
    if not listing.strongest:
        return f"<p>{title}.</p>"
    rows = [_row("th", Told._fields), *(_row("td", one) for one in listing.strongest)]
    return f"<p>{title}{'; the strongest' * listing.more}:</p><table>{''.join(rows)}</table>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}{_LEFT}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
