import shutil

import pytest
import zarr
from playwright.sync_api import expect, sync_playwright

from benchmarks.processes import Service
from lrcore.vision.scenes import moving_scene
from service.page.report import write_report

HOSTILE = "<img src=x onerror=window.broken=1><script>.zarr"
PIXELS = "canvases => canvases.map(canvas => canvas.toDataURL())"
expect.set_options(timeout=90_000)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        opened, faults = browser.new_page(viewport={"width": 1200, "height": 1100}), []
        opened.on("pageerror", lambda error: faults.append(error))
        local = ("http://127.0.0.1", "data:", "file:")
        opened.on("request", lambda sent: sent.url.startswith(local) or faults.append(sent.url))
        yield opened
        assert not faults and opened.evaluate("window.broken") is None
        browser.close()


def submit(page, source, output):
    page.get_by_label("Input").fill(source)
    page.get_by_label("Output").fill(output)
    page.get_by_role("button", name="Submit").click()


def test_submit_follow_and_view_a_video(service, page, tmp_path):
    zarr.create_array(service.root / "clip.zarr", data=moving_scene(60)[0])
    page.goto(service.url)
    expect(page.get_by_role("link", name="Dask dashboard")).to_be_visible()
    submit(page, "<b>absent</b>", HOSTILE)
    expect(page.get_by_role("alert")).to_contain_text("<b>absent</b>")
    submit(page, "clip.zarr", HOSTILE)
    expect(page.locator("#view h2")).to_contain_text(HOSTILE)
    expect(page.locator("#view svg")).to_have_count(1)  # `scene` has no iterations to draw.
    page.get_by_label("Frame").fill("0")
    first = page.locator("canvas").evaluate_all(PIXELS)
    page.get_by_label("Frame").fill("20")
    assert len({*first, *page.locator("canvas").evaluate_all(PIXELS)}) == 6
    page.screenshot(path=tmp_path / "video.png")

    write_report(str(service.root / HOSTILE), tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("h2")).to_contain_text(HOSTILE)
    page.get_by_label("Frame").fill("0")
    assert page.locator("canvas").evaluate_all(PIXELS) == first


def test_heat_maps_warnings_and_cancelling(service, page, endless, tmp_path):
    service.result(service.submit(input="large.zarr", output="low.zarr", rank=2))
    name = service.submit(input="large.zarr", output="stopped.zarr", **endless)
    page.goto(service.url)
    page.get_by_role("row", name="low.zarr").get_by_role("button", name="View").click()
    expect(page.locator("#view .warning")).to_contain_text("too low")
    expect(page.locator("canvas.map")).to_have_count(3)
    expect(page.locator("#view svg")).to_have_count(2)
    page.screenshot(path=tmp_path / "maps.png")
    page.get_by_role("row", name=name).get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("row", name=name)).to_contain_text("cancelled")
    page.get_by_role("link", name="API").click()
    expect(page.get_by_text("POST /v1/jobs/{id}/cancel")).to_be_visible()
    page.screenshot(path=tmp_path / "reference.png")


def test_a_token_guards_the_routes_and_opens_the_page(page, adopt, tmp_path):
    service = adopt(Service(tmp_path, "--workers", 0, environment={"LRCORE_TOKEN": "one,s3cret"}))
    zarr.create_array(service.ready().root / "in.zarr", shape=(9, 9), dtype="f4")
    for headers in ({}, {"Authorization": "Bearer s3cre"}, {"Authorization": "Basic s3cret"}):
        for path in ("/v1/jobs", "/metrics"):
            refused = service.http.get(path, headers=headers)
            assert (refused.status_code, refused.headers["www-authenticate"]) == (401, "Bearer")
    page.goto(service.url)
    page.get_by_label("needs a token").fill("s3cret")
    page.get_by_role("button", name="Use token").click()
    submit(page, "in.zarr", "out.zarr")
    expect(page.locator("#jobs")).to_contain_text("waiting for workers")
    assert "s3cret" not in service.log.read_text()
