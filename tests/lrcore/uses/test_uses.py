import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orthogonal_procrustes
from sklearn.utils.estimator_checks import check_estimator

import lrcore
from benchmarks import problems
from benchmarks.problems import best_f_measure, exact, f_measure, relative_error, rmse
from lrcore import vision
from lrcore.vision.scenes import lit_sphere, moving_scene, spoiled_tracks, turning_object


@pytest.mark.parametrize("missing", [0, 0.3])
def test_projection_is_exact_on_new_rows(missing):
    problem = exact((1500, 800), 20, 0.1, missing=missing)
    result = lrcore.decompose(problem.data[:1000]).project(problem.data[1000:])
    assert relative_error(result.low_rank(), problem.truth[1000:]) <= 1e-8
    outliers = ~problem.clean[1000:] & ~np.isnan(problem.data[1000:])
    np.testing.assert_array_equal(result.sparse(problem.data[1000:]) != 0, outliers)


def test_projection_scores_and_names_strange_rows():
    problem = exact((400, 100), 3, 0, noise=0.05)
    fitted, new = lrcore.decompose(problem.data[:300]), problem.data[300:]
    new[17] = np.random.default_rng(0).normal(0, 2, 100)
    result = fitted.project(new)
    assert result.row_score[17] > 10 * np.delete(result.row_score, 17).max()
    assert "row 17" in result.warnings[0]
    np.testing.assert_allclose(
        fitted.project(new[3]).low_rank()[0], result.low_rank()[3], atol=1e-9
    )
    with pytest.raises(ValueError, match="subspace is one of 100"):
        fitted.project(new[:, :50])


def test_projection_notices_features_in_another_order():
    data = exact((200, 48), 3, 0.02, noise=0.01).data
    table, order = pd.DataFrame(data), [1, 0, *range(2, 48)]
    with pytest.raises(ValueError, match="column labels"):
        lrcore.decompose(table).project(table[order])
    with pytest.raises(ValueError, match="shape"):
        lrcore.decompose(data.reshape(200, 6, 8)).project(data.reshape(200, 8, 6))
    assert "2 columns (0, 1)" in lrcore.decompose(data).project(data[:, order]).warnings[0]


def test_projecting_highways_second_half_beats_the_first_halfs_median(public):
    frames, labels = public("video/highway.npz").values()
    projected = lrcore.decompose(frames[:150]).project(frames[150:]).low_rank()
    median = np.median(frames[:150], axis=0)
    scores = [best_f_measure(frames[150:], fit, labels[150:]) for fit in (projected, median)]
    assert scores[0] > scores[1] > 0.8


def test_updating_follows_a_turning_subspace_that_the_fixed_form_loses():
    random = np.random.default_rng(0)
    first, last = random.normal(size=(2, 3, 200))
    weights, angle = (
        random.normal(size=(3300, 3)),
        np.linspace(-0.1, 1, 3300).clip(0)[:, None] * 1.5,
    )
    truth = np.cos(angle) * (weights @ first) + np.sin(angle) * (weights @ last)
    data = truth + 0.01 * random.normal(size=truth.shape) + 30 * (random.random(truth.shape) < 0.05)
    fitted = lrcore.decompose(data[:300])
    fixed = fitted.project(data[-500:])
    followed = fitted.project(data[300:-500], update=True).project(data[-500:], update=True)
    assert relative_error(followed.low_rank(), truth[-500:]) < 0.05
    assert relative_error(fixed.low_rank(), truth[-500:]) > 0.8
    assert "do not lie in the subspace" in fixed.warnings[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_motion_segmentation(public):
    sequences = [np.load(path) for path in sorted(public("motion").glob("*.npz"))]
    errors = [
        problems.mislabelled(lrcore.cluster(one["M"].T, one["labels"].max()), one["labels"])
        for one in sequences
    ]
    assert np.mean(errors) <= 0.025


@pytest.mark.parametrize("noise", [0, 0.01])
def test_many_corrupted_points_from_five_subspaces(noise):
    points, labels = problems.subspaces(10_000, noise=noise)
    assert problems.mislabelled(lrcore.cluster(points, 5), labels) < 0.01


def test_rows_with_no_clusters_are_warned_of():
    with pytest.warns(UserWarning, match="do not fall clearly into 3"):
        lrcore.cluster(exact((300, 40), 8, 0).data, 3)


def test_masks_need_no_threshold(public):
    frames, labels = public("video/highway.npz").values()
    split = vision.split_video(frames)
    assert (
        f_measure(split.foreground, labels)
        >= best_f_measure(frames, split.background, labels) - 0.02
    )


def test_masks_of_a_generated_colour_scene():
    frames, _, foreground = moving_scene(60, 60, 80)
    found = vision.split_video(np.stack([frames, frames // 2, 255 - frames], axis=3)).foreground
    assert f_measure(found, 255 * foreground) > 0.95


@pytest.mark.parametrize(("frames", "points", "missing"), [(2001, 4344, 0), (100, 300, 0.4)])
def test_structure_from_corrupted_tracks(frames, points, missing):
    tracks, shape = turning_object(frames, points)
    found = vision.structure_from_motion(spoiled_tracks(tracks, missing))
    assert rmse(found.tracks(), tracks) <= 1e-5
    centred = shape - shape.mean(axis=0)
    assert rmse(found.points @ orthogonal_procrustes(found.points, centred)[0], centred) < 1e-5
    assert not found.warnings


@pytest.mark.parametrize("missing", [0.1, 0.7])
def test_the_bending_shark_is_restored(public, missing):
    tracks = public("tracks/shark.npz")["M"]
    result = lrcore.decompose(spoiled_tracks(tracks, missing))
    assert result.rank == 5
    assert rmse(result.low_rank(), tracks) < 1e-6


@pytest.mark.parametrize("seed", [0, 4])
def test_a_spare_component_does_not_hide_the_shark(public, seed):
    tracks = public("tracks/shark.npz")["M"]
    result = lrcore.decompose(spoiled_tracks(tracks, 0.7, seed), rank=6)
    assert rmse(result.low_rank(), tracks) < 1e-6


def test_tracks_of_no_rigid_object_are_warned_of():
    assert "rigid" in vision.structure_from_motion(exact((60, 80), 4, 0).data).warnings[-1]


@pytest.mark.slow
def test_normals_and_albedo_of_a_sphere():
    images, lights, normals, albedo = lit_sphere()
    surface, inside = vision.photometric_stereo(images, lights), albedo > 0
    angles = np.degrees(np.arccos((surface.normals * normals).sum(axis=2).clip(-1, 1)))[inside]
    assert angles.mean() < 0.2
    assert np.abs(surface.albedo - albedo)[inside].mean() < 0.003


def test_the_transformer_passes_scikit_learns_checks():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        assert len(check_estimator(lrcore.RobustPCA())) > 30


def test_the_transformer_cleans_unseen_rows():
    problem = exact((500, 120), 4, 0.1, missing=0.1)
    model = lrcore.RobustPCA().fit(problem.data[:400])
    cleaned = model.inverse_transform(model.transform(problem.data[400:]))
    assert relative_error(cleaned, problem.truth[400:]) < 1e-8
