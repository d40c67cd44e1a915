import json
from functools import partial

import numpy as np

from benchmarks.problems import exact
from benchmarks.releases import ROOT, Tree, against, quickest


def test_runs_take_turns_and_a_long_one_is_made_once():
    order = []

    def run(name, seconds):
        order.append(name)
        return [next(seconds), name]

    runs = [partial(run, "a", iter([0.3, 0.1, 0.2])), partial(run, "b", iter([60.0]))]
    assert quickest(runs, 3) == [[0.1, "a"], [60.0, "b"]]
    assert order == ["a", "b", "a", "a"]


def test_a_loss_to_the_faster_release_stands_out():
    assert against([1.0, 4.0, 2.0])[-1] == "**2.00**"
    assert against([4.0, 1.0, 0.5])[-1] == "0.50"


def test_the_stopwatch_times_the_tree_that_it_is_given(tmp_path):
    (tmp_path / "lrcore.py").write_text(
        "import types\ndecompose = lambda data, rank, progress: types.SimpleNamespace(rank=rank)"
    )
    np.save(tmp_path / "in.npy", exact(9, 1, 0).data)
    watch = Tree(tmp_path, tmp_path).start("-P", ROOT / "benchmarks" / "stopwatch.py")
    answer, _ = watch.communicate(json.dumps([str(tmp_path / "in.npy"), 77]))
    assert json.loads(answer)[2] == 77
