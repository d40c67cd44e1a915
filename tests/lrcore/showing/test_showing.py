from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import lrcore
import workers
from lrcore.showing.subject import peaks_of
from tests.lrcore.events.sensors import clip, sensors, weather

HOSTILE = r"<b>$\nosuch$&"


@pytest.fixture(autouse=True)
def no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def table():
    data, _, noise = sensors(1, 1500, 10)
    data[900, 2] += 100 * noise
    days = pd.date_range("2020-01-01", periods=1500, name=HOSTILE)
    return pd.DataFrame(data, days).add_prefix(HOSTILE).assign(**{f"{HOSTILE} id": 7})


def panels(figure):
    figure.canvas.draw()  # TeX in a label would fail here.
    return [axes for axes in figure.axes[1:] if axes.get_title("left")]


def text_of(html):
    tree = ElementTree.fromstring(html)
    assert tree.find(".//b") is None and tree.find(".//polyline") is not None
    return "".join(tree.itertext())


def test_a_result_and_its_stored_twin_draw_the_same_event(table, tmp_path, monkeypatch):
    monkeypatch.setattr("workers.api.current_client", lambda: None)
    table.to_csv(tmp_path / "in.csv")
    result, stored = lrcore.decompose(table), workers.decompose(tmp_path / "in.csv", tmp_path / "o")
    for figure in result.plot(table), stored.plot():
        panel = panels(figure)[0]
        data, expected = (line.get_ydata() for line in panel.lines)
        assert panel.get_title("left").startswith("1. 2022-06-19\nspike: <b>")
        np.testing.assert_allclose(data, table.iloc[870:931, 2])
        assert np.abs(data - expected).argmax() == 30
    assert not panels(result.plot(table, min_score=np.inf)) + panels(stored.plot(min_score=1e9))
    assert f"{HOSTILE} id".replace("\\", "\\\\") in text_of(result._repr_html_())
    assert f"2022-06-19spike{HOSTILE}2" in text_of(stored._repr_html_())


def test_with_no_order_a_sample_is_drawn_against_the_usual_range(table):
    panel = panels(lrcore.decompose(table, ordered=False).plot(table))[0]
    expected, data = (line.get_xdata()[0] for line in panel.lines)
    assert -0.5 < expected < 1.5 < data
    assert f"{table.iloc[900, 2]:.4g}, not " in panel.get_yticklabels()[0].get_text()


@pytest.mark.parametrize(("make", "method"), [(weather, "auto"), (clip, "scene")])
def test_a_box_is_drawn_around_what_happened(make, method):
    data = make()
    result = lrcore.decompose(data, method)
    panel, first = panels(result.plot(data))[0], result.events(data).iloc[0]
    box = panel.patches[0].get_bbox()
    top, bottom, left, right = first.iloc[-4:]
    assert (box.x0 + 1.5, box.x1 - 1.5) == (left, right)
    assert (box.y0 + 1.5, box.y1 - 1.5) == (len(data[0]) - 1 - bottom, len(data[0]) - 1 - top)


def test_no_peak_is_lost(monkeypatch):
    monkeypatch.setattr("lrcore.showing.subject.PIECE", 50)
    random = np.random.default_rng(0)
    for length, count in random.integers(1, 400, (30, 2)):
        scores, step = random.random(length), -(-length // count)
        rows, peaks = peaks_of(scores, count)
        assert peaks.tolist() == [scores[k : k + step].max() for k in range(0, length, step)]
        assert (scores[rows] == peaks).all()
