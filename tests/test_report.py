import shutil

import pytest
from playwright.sync_api import sync_playwright
from support import placed, town

import coreg_dask
from coreg_dask.report.plots import PLOTS

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
ODD_NAME = '<img src=x onerror=alert(1)> & "도로"'


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


def opened(browser, folder, width):
    """The page, and everything that it logged or asked for beyond itself."""
    page, events, url = (
        browser.new_page(viewport={"width": width, "height": 900}),
        [],
        (folder / "report.html").as_uri(),
    )
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: events.append(what))
    page.on("request", lambda request: request.url == url or request.url.startswith("data:") or events.append(request))
    page.goto(url)
    return page, events


@pytest.mark.parametrize("width", [1280, 375])
def test_the_swipe_moves_without_errors_or_requests(browser, finished, width):
    page, events = opened(browser, finished, width)
    place = page.locator(".place").first
    pictures = [place.locator(".swipe").screenshot()]
    place.locator("input[type=range]").fill("10")
    pictures.append(place.locator(".swipe").screenshot())
    place.get_by_label("Before", exact=True).check()
    pictures.append(place.locator(".swipe").screenshot())
    assert len(set(pictures)) == 3
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert "px (0." in page.locator(".verdict").nth(1).inner_text()
    assert events == []


def test_names_stay_text(browser, tmp_path):
    images = [placed(tmp_path / name, town((200, 200))) for name in ("a.tif", f"{ODD_NAME}.tif")]
    result = coreg_dask.coregister(*images, tmp_path / "out")
    page, events = opened(browser, tmp_path / "out", 1280)
    assert page.locator("h2").first.inner_text() == ODD_NAME
    assert events == [] and "<img src=x" not in result._repr_html_()


def test_a_result_draws_the_reports_figures(finished):
    result = coreg_dask.Result(finished)
    of_other_jobs = {"moved_ground", "clouds", "disparities", "jitter", "terrain", "heights", "true_ortho"}
    for name in set(PLOTS) - of_other_jobs:
        assert result.plot(name)._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(coreg_dask.InputError, match="no figure 'clouds'"):
        result.plot("clouds")
    assert (finished / "report.html").stat().st_size < 10e6 * 3 / 5
