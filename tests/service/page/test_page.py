import contextlib
import re
import shutil
from pathlib import Path

import av
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from playwright.sync_api import expect, sync_playwright

from benchmarks.problems import DATA, complex_problem
from benchmarks.processes import Service
from lrcore.vision.scenes import moving_scene
from service.page.report import write_report
from service.page.samples import climate_grid, sensor_table
from tests.lrcore.containers.test_answers import table
from tests.lrcore.containers.test_time_text import working_hours
from tests.lrcore.events.sensors import sensors, weather
from tests.workers.jobs.running import run_here
from workers.storage.stored_result import StoredResult

HOSTILE = "<img src=x onerror=window.broken=1><script>$$x$$"
PIXELS = "canvases => canvases.map(canvas => canvas.toDataURL())"
GLYPHS = """stage => {
  const holds = (view) => stage.contains(view.el);
  const plot = [...Bokeh.index].find(holds).model;
  const listed = ({ data }) => Object.entries(data).map(([name, values]) => [name, [...values]]);
  const named = (one) => [one.name, Object.fromEntries(listed(one.data_source))];
  const found = plot.renderers.map(named);
  return { ...Object.fromEntries(found), range: [plot.x_range.start, plot.x_range.end] };
}"""
expect.set_options(timeout=90_000)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        opened, faults = browser.new_page(viewport={"width": 1200, "height": 1100}), []
        opened.on("pageerror", lambda error: faults.append(error))
        local = ("http://127.0.0.1", "data:", "file:", "blob:")
        opened.on("request", lambda sent: sent.url.startswith(local) or faults.append(sent.url))
        yield opened
        assert not faults and opened.evaluate("window.broken") is None
        browser.close()


def start(page, service, file):
    page.goto(service.url)
    page.get_by_label("Drop a file").set_input_files(file)
    expect(page.get_by_role("button", name="Start")).to_be_focused()
    page.keyboard.press("Enter")
    drawn(page)


def drawn(page):
    expect(page.locator("#view[data-ready]")).to_be_attached()
    expect(page.locator("#view .error")).to_be_hidden()
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    for score in page.locator(".list:visible th:last-child").all():
        box = score.bounding_box()
        assert box["x"] + box["width"] < page.viewport_size["width"]


def open_second_anomaly(page):
    """By keyboard. Returns its labels."""
    first, second = (
        page.get_by_role("region", name="Anomalies").locator("tbody tr").nth(k) for k in (0, 1)
    )
    first.get_by_role("button").focus()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    labels = second.locator("td").all_inner_texts()[:-3]
    for label in labels:
        expect(
            page.get_by_role("region", name=re.compile("^(Column|Point|Pixel)")).first.get_by_role(
                "status"
            )
        ).to_contain_text(label)
    return labels


def open_event(page, number):
    """Returns when it was."""
    opener = page.get_by_role("region", name="Events").locator("td button").nth(number)
    opener.press("Enter")
    expect(page.locator("section[aria-busy]")).to_have_count(0)
    return opener.inner_text()


def download(page, name):
    with page.expect_download() as started:
        page.get_by_role("button", name=f"Download {name}").click()
    path = started.value.path().with_name(started.value.suggested_filename)
    return started.value.path().rename(path)


def open_report(page, service, file, tmp_path):
    write_report(str(service.root / f"{file.stem}-result.zarr"), tmp_path / "report.html")
    page.context.set_offline(True)
    page.goto((tmp_path / "report.html").as_uri())
    drawn(page)


@contextlib.contextmanager
def held_back(page, path):
    """The next request for that path is sent only at the end."""
    held = []
    page.route(f"**/v1/{path}", lambda route: held.append(route), times=1)
    yield
    while not held:
        page.wait_for_timeout(20)
    held[0].continue_()


def public_or_generated(name, make, tmp_path):
    if (DATA / name).exists():
        return DATA / name
    with open(path := tmp_path / Path(name).name, "wb") as file:
        make(file)
    return path


def with_two_spikes(file, folder):
    """The public table has no reading that cleaning would replace."""
    rows = [line.split(b";") for line in file.read_bytes().split(b"\n")]
    rows[20][3] = rows[50][3] = b"9000"
    (copy := folder / file.name).write_bytes(b"\n".join(map(b";".join, rows)))
    return copy


@pytest.mark.slow
def test_a_table_from_upload_to_a_named_anomaly_and_back(service, page, tmp_path):
    file = public_or_generated("tables/AirQualityUCI.csv", sensor_table, tmp_path)
    file = with_two_spikes(file, tmp_path) if file.is_relative_to(DATA) else file
    start(page, service, file)
    page.reload()
    drawn(page)
    labels = open_second_anomaly(page)
    head = file.read_text().splitlines()[0]
    lines = download(page, "cleaned data").read_text().splitlines()
    assert labels[-1] in head and lines[0] == head
    assert {line.count(";-200") for line in lines} <= {0, 13}  # A wholly empty row is not filled.
    assert labels[0] in download(page, "anomalies").read_text().splitlines()[2]
    plot = page.get_by_role("img", name="The chosen column")
    plot.hover()
    expect(page.locator(".tip")).to_contain_text("fit: ")
    open_report(page, service, file, tmp_path)
    assert open_second_anomaly(page) == labels


def glyphs(page, name):
    stage = page.get_by_role("img", name=name)
    expect(stage.locator("canvas").first).to_be_visible()
    return stage.evaluate(GLYPHS)


@pytest.mark.slow
def test_plots_keep_to_the_clock_and_show_fills_with_their_band(service, page, tmp_path):
    frame, file = working_hours(), tmp_path / "days.csv"
    frame.iloc[100:102] = frame.iloc[200:203] = np.nan
    frame.to_csv(file, date_format="%d/%m/%Y %H:%M")
    hours = ((frame.index - frame.index[0]) / pd.Timedelta(hours=1)).to_numpy()
    page.goto(service.url)
    page.get_by_label("Drop a file").set_input_files(file)
    page.get_by_text("More settings").click()
    page.get_by_label("Rows are times").select_option("yes")
    page.get_by_label("Empty rows to fill").fill("2")
    page.get_by_role("button", name="Start").click()
    drawn(page)
    changes, deviations = (
        pd.read_csv(download(page, part), index_col=0) for part in ("changes", "uncertainty")
    )
    assert (changes.iloc[100:102] == 1).all(axis=None) and not changes.iloc[200:203].any(axis=None)
    filled, replaced = ((changes.to_numpy() == code).sum() for code in (1, 2))
    said = f"Cleaning fills {filled} cells and replaces {replaced} cells"
    expect(page.get_by_role("region", name="Summary")).to_contain_text(said)
    result = StoredResult(str(service.root / "days-result.zarr"))
    cleaned = pd.DataFrame(
        result.read("cleaned", slice(0, 480), slice(0, 5)), columns=list("abcde")
    )

    def check():
        expect(page.get_by_text("as their labels are, since `ordered` is true")).to_be_visible()
        when, column = open_second_anomaly(page)
        row, found = changes.index.get_loc(when), glyphs(page, "The chosen column")
        assert found["mark"]["x"] == [hours[row]]
        assert found["range"][0] < hours[row] < found["range"][1]
        assert found["outlier dots"]["x"] == hours[changes[column] == 2].tolist()
        for line in (
            found["fit"],
            glyphs(page, "The score of each sample")["score"],
            glyphs(page, "The component over time")["score"],
        ):
            x = np.array(line["x"], float)
            assert np.nanmax(np.diff(x)) == 1 and x[~np.isnan(x)].tolist() == hours.tolist()
        band, bars = found["band"], found["bars"]
        edges = pd.Series(band["y"] + bars["y0"] + bars["y1"], band["x"] + 2 * bars["x0"])
        edges, changed = edges.dropna().groupby(level=0), changes[column].to_numpy() > 0
        assert band["x"] and edges.max().index.tolist() == hours[changed].tolist()
        middle, reach = cleaned[column][changed], 1.645 * deviations[column].to_numpy()[changed]
        np.testing.assert_allclose(edges.max(), middle + reach, atol=1e-4)
        np.testing.assert_allclose(edges.min(), middle - reach, atol=1e-4)

    check()
    open_report(page, service, file, tmp_path)
    check()


@pytest.mark.slow
def test_the_page_opens_on_the_events(page, tmp_path):
    def report(data, **fields):
        np.save(tmp_path / "in.npy", data)
        result = run_here(tmp_path / "in.npy", tmp_path / "out.zarr", overwrite=True, **fields)
        write_report(result.location, tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        drawn(page)
        assert listed.first.bounding_box()["y"] < page.viewport_size["height"]
        return result.events()

    page.set_viewport_size({"width": 390, "height": 800})
    listed = page.get_by_role("region", name="Events").locator("tbody tr:visible")
    data, signal, noise = sensors(1, 1500, 10)
    data[300:350, 7] += 15 * noise
    data[900, 2] += 100 * noise
    events = report(data)
    shift = int(np.flatnonzero(events.culprits[:, 0] == 7)[0])
    assert open_event(page, shift) == f"row {events.start[shift]} to {events.end[shift]}"
    found = glyphs(page, "Culprit 1")
    rows = np.array(found["data"]["x"][:-1], int)
    assert rows[0] < 300 and rows[-1] > 350 and found["data"]["y"][:-1] == data[rows, 7].tolist()
    np.testing.assert_allclose(found["expected"]["y"][:-1], signal[rows, 7], atol=5 * noise)
    expect(listed).to_have_count(len(events.score))
    assert glyphs(page, "The score of each")["events"]["x"] == events.peak.tolist()
    page.get_by_label("Lowest score").press("End")
    expect(listed).to_have_count(0)
    page.get_by_label("Lowest score").press("ArrowLeft")
    assert glyphs(page, "The score of each")["events"]["x"][0] == events.peak[0]
    expect(listed.first).to_contain_text(f"row {events.start[0]}")

    report(np.delete(data, slice(300, 350), axis=0), ordered=False)
    cells = page.get_by_role("region", name="The event").locator("tbody td").all_inner_texts()
    assert cells[0] == "column 2" and float(cells[2]) == pytest.approx(data[900, 2], 1e-4)
    assert float(cells[3]) == pytest.approx(signal[900, 2], abs=5 * noise)

    events = report(weather())
    box, (low, high) = glyphs(page, "The data less")["box"], (events.low[0], events.high[0])
    sides = [box[side][0] for side in ("left", "right", "bottom", "top")]
    assert sides == [low[1] - 1, high[1] + 1, 18 - high[0], 20 - low[0]]  # Row 0 is at the top.


@pytest.mark.slow
def test_a_grid_on_a_phone_in_the_dark(service, page, tmp_path):
    page.set_viewport_size({"width": 390, "height": 800})
    page.emulate_media(color_scheme="dark")
    file = public_or_generated("files/ostia_monthly.nc", climate_grid, tmp_path)
    start(page, service, file)
    when = open_second_anomaly(page)[0]
    maps = page.get_by_role("region", name="Maps")
    expect(maps.locator("output")).to_have_text(when)
    maps.get_by_role("slider").press("Home")
    expect(maps.locator("output")).not_to_have_text(when)
    if maps.get_by_label("Show").count():
        maps.get_by_label("Show").select_option("Cleaned")
    expect(maps.locator("[aria-busy]")).to_have_count(0)
    maps.get_by_role("img", name=re.compile("Map|Cleaned")).locator("canvas").first.hover(
        force=True
    )
    expect(page.locator(".tip")).to_contain_text("Cleaned: ")
    with xr.open_dataset(download(page, "cleaned data")) as found, xr.open_dataset(file) as given:
        name = max(given, key=lambda name: given[name].ndim)
        xr.testing.assert_equal(
            found[name].isnull().reset_coords(drop=True),
            given[name].isnull().reset_coords(drop=True),
        )
    open_report(page, service, file, tmp_path)
    assert open_second_anomaly(page)[0] == when


@pytest.mark.slow
def test_a_video_plays(service, page, tmp_path):
    def generate(file):
        with av.open(file, "w", "avi") as video:
            stream = video.add_stream("ffv1", rate=25, width=128, height=96, pix_fmt="gray")
            for frame in [
                *(av.VideoFrame.from_ndarray(f, "gray") for f in moving_scene(60, 96, 128)[0]),
                None,
            ]:
                video.mux(stream.encode(frame))

    def plays():
        when = open_event(page, 0)
        expect(page.get_by_role("region", name="Video").locator("h3")).to_contain_text(when)
        expect(page.get_by_role("button", name="Watch the event")).to_be_visible()
        open_second_anomaly(page)
        canvases = page.get_by_role("region", name="Video").locator("canvas")
        page.get_by_label("Frame").fill("0")
        page.get_by_role("button", name="Play").press("Enter")
        before = canvases.evaluate_all(PIXELS)
        expect(page.locator("output")).to_have_text(re.compile(r"Frame [3-5]\d$"))
        page.get_by_role("button", name="Pause").click()
        assert len({*before, *canvases.evaluate_all(PIXELS)}) >= 5

    file = public_or_generated("files/shop.avi", generate, tmp_path)
    start(page, service, file)
    plays()
    with av.open(download(page, "foreground")) as video:
        assert (
            0.005
            < np.mean([f.to_ndarray(format="gray") > 127 for f in video.decode(video=0)])
            < 0.2
        )
    open_report(page, service, file, tmp_path)
    plays()


def test_users_text_stays_text(service, page, tmp_path):
    file = tmp_path / f"{HOSTILE}.csv"
    frame = table().iloc[:, :8].add_prefix(HOSTILE + "</script>")
    frame.iloc[60, 5] += 1e4
    frame["lot"] = np.arange(len(frame)) % 7
    frame.rename(index=lambda day: f"{day:%m%d}{HOSTILE}").rename_axis(HOSTILE).to_csv(file)
    page.goto(service.url)
    page.get_by_label("Drop a file").set_input_files(file)
    ticks = page.get_by_role("group", name="Leave these columns")
    expect(ticks.locator("label")).to_have_text(list(frame))
    expect(ticks.locator("label:has(:checked)")).to_have_text(["lot"])
    ticks.get_by_label("lot", exact=True).uncheck()
    for column in frame.columns[[0, 2]]:
        ticks.get_by_label(column, exact=True).check()
    page.get_by_role("button", name="Start").click()
    drawn(page)
    assert service.result(page.url.rpartition("/")[2])["kept"] == [0, 2]
    event = page.get_by_role("region", name="The event").get_by_role("status")
    expect(event).to_contain_text(HOSTILE + "</script>")
    expect(page.locator("#title")).to_contain_text(HOSTILE)
    assert all(HOSTILE in label for label in open_second_anomaly(page))
    open_report(page, service, file, tmp_path)
    expect(page.locator("h2.title")).to_contain_text(HOSTILE)


@pytest.mark.slow
def test_samples_warnings_and_cancelling(service, page, endless):
    name = service.submit(input="large.zarr", output="stopped.zarr", **endless)
    page.goto(service.url + service.job(name)["links"]["page"])
    expect(page.locator("#stage")).to_contain_text("Fitting, step")
    expect(page.get_by_role("link", name="Dask dashboard")).to_be_visible()
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("alert")).to_contain_text("cancelled")
    page.get_by_role("link", name="Jobs").click()
    page.get_by_role("button", name="Climate grid").click()
    expect(page.get_by_label("Samples along")).to_contain_text("lat (41)")
    page.get_by_text("More settings").click()
    page.get_by_label("Rank").fill("1")
    page.get_by_role("button", name="Start").click()
    expect(page.locator("#view .warning").first).to_contain_text("too low")
    page.get_by_role("link", name="API").click()
    expect(page.get_by_text("POST /v1/jobs/{id}/cancel")).to_be_visible()


@pytest.mark.slow
def test_start_waits_for_an_input_that_is_still_on_its_way(service, page, tmp_path):
    table().to_csv(tmp_path / "slow.csv")
    table().to_csv(service.root / "listed.csv")
    page.goto(service.url)
    for slow_route, choose, name in [
        ("files/listed.csv?*", page.get_by_role("button", name="listed.csv").click, "listed.csv"),
        ("samples/table", page.get_by_role("button", name="Sensor table").click, "sample"),
        (
            "files/slow.csv",
            lambda: page.get_by_label("Drop a file").set_input_files(tmp_path / "slow.csv"),
            "slow.csv",
        ),
    ]:
        before = service.http.get("/v1/jobs?limit=1000").json()["jobs"]
        with held_back(page, slow_route):
            choose()
            page.get_by_label("Missing value").fill("-7")
            page.get_by_role("button", name="Start").dblclick()
        expect(page.locator("#title")).to_contain_text(name)
        newest, *rest = service.http.get("/v1/jobs?limit=1000").json()["jobs"]
        assert (newest["request"]["missing_value"], len(rest)) == (-7, len(before))
        page.get_by_role("link", name="Jobs").click()
        expect(page.locator("#refusal")).to_be_hidden()
    page.get_by_role("button", name="Start").click()
    expect(page.get_by_label("Input")).to_be_focused()


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 700, 1200])
def test_no_control_moves_when_an_input_or_a_warning_arrives(service, page, tmp_path, width):
    file = tmp_path / f"arriving-{width}.csv"
    table().mask(lambda frame: frame > frame.quantile(0.9), -200).to_csv(file)
    page.set_viewport_size({"width": width, "height": 1100})
    more, rank = page.get_by_text("More settings"), page.get_by_label("Rank")
    standing = [more, page.get_by_role("button", name="Start")]
    standing += map(page.get_by_label, ["Input", "Output", "Missing value"])
    for slow_route, choose in [
        (f"files/{file.name}", lambda: page.get_by_label("Drop a file").set_input_files(file)),
        ("samples/grid", page.get_by_role("button", name="Climate grid").click),
    ]:
        page.goto(service.url)
        expect(page.get_by_role("link", name="Dask dashboard")).to_be_visible()
        expect(page.locator("#files li").first).to_be_attached()
        before = [control.bounding_box() for control in standing]
        with held_back(page, slow_route):
            choose()
            more.hover()
            page.mouse.down()
        expect(page.get_by_label("Samples along")).to_be_visible()
        assert [control.bounding_box() for control in standing] == before
        page.mouse.up()
        expect(rank).to_be_visible()
    page.context.set_offline(True)
    expect(page.locator("#trouble")).to_be_in_viewport()
    assert [control.bounding_box() for control in standing] == before


def test_a_result_of_the_first_release_opens(page, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "released/1.zip", tmp_path)
    write_report(str(tmp_path / "result.zarr"), tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    drawn(page)
    assert len(open_second_anomaly(page)) == 2


def test_a_token_guards_the_routes_and_opens_the_page(page, adopt, tmp_path):
    service = adopt(Service(tmp_path, "--workers", 0, environment={"LRCORE_TOKEN": "one,s3cret"}))
    zarr.create_array(service.ready().root / "in.zarr", shape=(9, 9), dtype="f4")
    for headers in ({}, {"Authorization": "Bearer s3cre"}, {"Authorization": "Basic s3cret"}):
        for path in ("/v1/jobs", "/v1/files", "/metrics"):
            refused = service.http.get(path, headers=headers)
            assert (refused.status_code, refused.headers["www-authenticate"]) == (401, "Bearer")
    with held_back(page, "cluster"):  # Its refusal arrives after the token was given.
        page.goto(service.url)
        page.get_by_label("needs a token").fill("s3cret")
        page.get_by_role("button", name="Use token").click()
        page.get_by_role("button", name="in.zarr").click()
    page.get_by_role("button", name="Start").click()
    expect(page.locator("#stage")).to_contain_text("Waiting for workers")
    expect(page.get_by_label("needs a token")).to_be_hidden()
    assert "s3cret" not in service.log.read_text()


@pytest.mark.slow
def test_a_complex_scan_shows_its_magnitude_and_on_request_its_phase(page, service, tmp_path):
    scan = complex_problem((40, 30 * 20), 2, 0.002, noise=0.01).data.reshape(40, 30, 20)
    np.save(file := tmp_path / "scan.npy", scan)
    start(page, service, file)
    assert np.iscomplexobj(np.load(download(page, "cleaned data")))
    for _ in "page", "report":
        for shown, aspect in ("Phase", np.angle), ("Magnitude", np.abs):
            page.get_by_role("region", name="Summary").get_by_label("Show").select_option(shown)
            drawn(page)
            line = glyphs(page, "The chosen column")["data"]["y"][:40]
            assert np.abs(aspect(scan).reshape(40, -1).T - line).max(axis=1).min() < 1e-9
        open_report(page, service, file, tmp_path)
