"""The starts that are tried, and which fit is kept."""

from dataclasses import replace
from functools import partial

from lrcore.engine.blocks import Array
from lrcore.engine.sampling import Survey
from lrcore.model.estimate import Estimate
from lrcore.model.gaps import is_banded
from lrcore.model.sweep import THIN
from lrcore.search import variable_projection
from lrcore.search.exact_svd import as_it_stands
from lrcore.search.loops import Search
from lrcore.search.settings import CLEAR_GAIN, RESTARTS
from lrcore.search.spectrum import along, extended
from lrcore.search.start import from_factors, from_medians


def from_sample(search: Search, fit: Estimate) -> Estimate:
    """Go on from a fit that was made on a sample, and extended to every line."""
    return search.fit(partial(from_factors, search.matrix, fit, search.run.random(2)), sampled=True)


def from_nothing(search: Search, survey: Survey, hint: Array | None = None) -> Estimate:
    """`hint` is a shared factor that an interrupted run had reached."""
    matrix, run, settings = search.matrix, search.run, search.settings

    def start() -> Estimate:
        fit = from_medians(matrix, survey, settings.turned, run.random(2))
        if hint is None or not (room := settings.room(matrix.shape, fit.rank)):
            return fit
        return extended(fit, along(matrix, fit, hint[:, :room]), room)

    fit = search.fit(start)
    if search.outgrown(fit):
        return fit
    if fit.density < THIN:
        fit = _untwisted(search, fit)
    plain = partial(as_it_stands, matrix, survey, fit, settings.rank)
    if exact := run.once(f"{search.stage}: plain", plain):
        run.conclude([], True)
    return exact or fit


def _untwisted(search: Search, fit: Estimate) -> Estimate:
    """Where the gaps form a band, start again by variable projection while the score rises."""
    matrix, run = search.matrix, search.run
    for number in range(1, RESTARTS + 1):
        if fit.noise.exact or not variable_projection.is_affordable(fit):
            break
        if not run.once(f"{search.stage}: gaps", partial(is_banded, matrix, run.random(19))):
            break
        outcome = run.history, run.converged
        again = replace(search, stage=f"{search.stage}, jointly {number}")
        other = again.fit(
            partial(variable_projection.refitted, matrix, fit, run.random(20, number))
        )
        if not other.stable or other.score < fit.score + CLEAR_GAIN:
            run.conclude(*outcome)
            break
        fit = other
    return fit
