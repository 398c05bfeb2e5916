"""Headless Chromium opens the page: it loads nothing, runs nothing, and shows what it should."""

import json

import browser
import numpy as np
import pytest
from output_support import branches_for, grid, placed, write_output
from selenium.webdriver.common.by import By

import sipmreco

pytestmark = [
    pytest.mark.external,
    pytest.mark.long,
    pytest.mark.skipif(not browser.is_installed(), reason="Chromium or its driver is missing"),
]

MARKUP = "<img src=x onerror=document.title='ran'><script>document.title='ran'</script> $\\x$ &lt;"


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    with browser.chromium(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


def open_report(driver, folder, shape, settings=None, input_name="run.root"):
    """Of even light; channel 3 is dead, if there is one."""
    x, y = grid(*shape)
    photons = np.tile(500.0 * (np.arange(len(x)) != 3), (100, 1))
    branches = branches_for(np.random.default_rng(0), photons)
    tables = placed(x, y) | (settings or {})
    page = folder / "page.html"
    sipmreco.report(write_output(folder / "counts.root", branches, tables, input_name), page)
    driver.get("about:blank")
    for log in ("browser", "performance"):
        driver.get_log(log)  # empties it
    driver.get(page.as_uri())
    return page


def find(driver, selector):
    return driver.find_elements(By.CSS_SELECTOR, selector)


def requested_addresses(driver):
    events = [json.loads(line["message"])["message"] for line in driver.get_log("performance")]
    requests = [event for event in events if event["method"] == "Network.requestWillBeSent"]
    return [request["params"]["request"]["url"] for request in requests]


@pytest.mark.parametrize("shape", [(1, 1), (8, 4), (40, 25)])
def test_the_page_shows_whole_and_loads_nothing(driver, tmp_path, shape):
    page = open_report(driver, tmp_path, shape)
    n_channels = shape[0] * shape[1]
    outside = [url for url in requested_addresses(driver) if not url.startswith("data:")]
    assert outside == [page.as_uri()]
    assert driver.get_log("browser") == []
    assert find(driver, "h2")[0].text == "What is wrong"
    images = find(driver, "img")
    assert len(images) >= 3
    assert all(image.get_property("naturalWidth") > 0 for image in images)
    assert len(find(driver, "#channel-numbers tbody tr")) == n_channels
    root = find(driver, "html")[0]
    assert root.get_property("scrollWidth") <= root.get_property("clientWidth")


def test_the_fault_is_on_the_first_screen_and_in_its_place_on_the_map(driver, tmp_path):
    open_report(driver, tmp_path, (8, 4))
    cells = find(driver, "#findings tbody td")
    assert [cell.text for cell in cells[:2]] == ["3", "dead"]
    assert cells[0].rect["y"] < 400
    tiles = find(driver, "svg[aria-label=Faults] rect")
    assert tiles[3].get_property("textContent") == "channel 3: dead"
    assert tiles[4].rect["x"] > tiles[3].rect["x"]
    assert tiles[11].rect["y"] < tiles[3].rect["y"]  # a larger y is higher up


def test_names_from_files_are_shown_as_they_are(driver, tmp_path):
    open_report(driver, tmp_path, (4, 2), {"input": {MARKUP: "a"}}, MARKUP)
    for summary in find(driver, "summary"):
        summary.click()
    assert find(driver, "#inputs td")[1].text == MARKUP
    assert find(driver, "#settings td")[0].text == MARKUP
    assert driver.title.startswith("sipmreco report")
    assert find(driver, "script, img[src=x]") == []
