"""The fit sees kept columns as gaps. This takes them out of what it reports."""

from dataclasses import replace

import numpy as np

from lrcore.containers.kept import Kept
from lrcore.containers.layout import Layout
from lrcore.errors import InputError
from lrcore.judging.tally import Summary
from lrcore.solver.decomposition import Decomposition


def measured(summary: Summary, kept: Kept, turned: bool) -> Summary:
    """Of the other columns alone."""
    if not kept.columns:
        return summary
    samples, features = summary.lines[:: -1 if turned else 1]
    height, width = summary.shape[:: -1 if turned else 1]
    own = ~np.isin(features.thin.rows, kept.columns)
    total = features.thin.total - len(kept.columns) if own.any() else 0
    thin = features.thin._replace(total=total, rows=features.thin.rows[own])
    features, width = features._replace(thin=thin), width - len(kept.columns)
    if turned:
        return summary._replace(shape=(width, height), lines=(features, samples))
    return summary._replace(shape=(height, width), lines=(samples, features))


def with_kept(result: Decomposition, kept: Kept, layout: Layout) -> Decomposition:
    if kept.columns and result._objects:
        raise InputError("`keep` is not for video. Leave it out, or set `video` to false.")
    share = len(kept.columns) / layout.unfolded[1]
    missing = max(0.0, round((result.missing_share - share) / (1 - share), 14))
    return replace(
        result,
        kept=kept.columns,
        missing_share=missing if share else result.missing_share,
        notes=[*kept.notes, *result.notes],
    )
