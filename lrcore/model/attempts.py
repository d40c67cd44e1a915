"""Fits the model with nothing to start from: the starts that are tried, and which fit is kept."""

from dataclasses import replace
from functools import partial

from lrcore.engine.blocks import Array
from lrcore.engine.sampling import Survey
from lrcore.model import joint
from lrcore.model.annealing import held, wary
from lrcore.model.estimate import Estimate
from lrcore.model.fit import GUESS_GAIN, ModelFit
from lrcore.model.plain import as_it_stands
from lrcore.model.rank import along, extended
from lrcore.model.start import from_medians
from lrcore.model.sweep import THIN


def from_nothing(model: ModelFit, survey: Survey, hint: Array | None = None) -> Estimate:
    """`hint` is a shared factor that an interrupted run had reached."""
    matrix, run, settings = model.matrix, model.run, model.settings

    def start() -> Estimate:
        fit = from_medians(matrix, survey, settings.turned, run.random(2))
        if hint is None or (room := model.room(fit)) <= 0:
            return fit
        return extended(fit, along(matrix, fit, hint[:, :room]), room)

    fit = model.search(start, _guarded)
    if model.outgrown(fit):
        return fit
    if fit.density < THIN:
        fit = _with_lower_rank(model, _refitted_jointly(model, fit), survey)
    plain = run.once(
        f"{model.stage}: plain", lambda: as_it_stands(matrix, survey, fit, settings.rank)
    )
    if plain:
        run.conclude([], True)
    return plain or fit


def _refitted_jointly(model: ModelFit, fit: Estimate) -> Estimate:
    matrix, run = model.matrix, model.run
    for number in range(1, joint.ROUNDS + 1):
        if fit.noise.exact or not joint.is_affordable(fit):
            break
        if not run.once(f"{model.stage}: gaps", partial(joint.is_banded, matrix)):
            break
        outcome = run.history, run.converged
        again = replace(model, stage=f"{model.stage}, jointly {number}")
        other = again.search(partial(joint.refitted, matrix, fit, run.random(20, number)), _guarded)
        if not other.stable or other.score < fit.score + GUESS_GAIN:
            run.conclude(*outcome)
            break
        fit = other
    return fit


def _with_lower_rank(model: ModelFit, fit: Estimate, survey: Survey) -> Estimate:
    """Few entries cannot hold a spare component still, and it hides an exact answer."""
    rank, run = model.settings.rank, model.run
    if rank and fit.supported < rank and not fit.noise.exact:
        outcome = run.history, run.converged
        settings = model.settings._replace(rank=None, most=rank)
        free = ModelFit(model.matrix, run, f"{model.stage}, lower rank", settings)
        if (lower := from_nothing(free, survey)).noise.exact:
            return lower
        run.conclude(*outcome)
    return fit


def _guarded(fit: Estimate) -> Estimate:
    return wary(held(fit))
