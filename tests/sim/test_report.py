import json
import shlex

import pytest

from edgealloc.files.servers import write_servers
from edgealloc.settings.levels import PAPER_MODEL
from tests.history.test_history import sim
from tests.support import ROOT, server
from tests.web.browser import chromium

HOSTILE = "<img\"'><script>&amp;" + "x" * 60
SMALLEST_TEXT = """return Math.min(...[...document.querySelectorAll('text, th, td')]
    .filter(each => each.textContent).map(each => each.getBoundingClientRect().height))"""
CROWDED_LABELS = """return [...document.querySelectorAll('.chart')].flatMap(chart => {
    const boxes = [...chart.querySelectorAll('text')].map(each => each.getBoundingClientRect())
    return boxes.filter(a => a.left < 0 || a.right > innerWidth || boxes.some(b =>
        a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom - 2 && b.top < a.bottom - 2))
})"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as phone:
        screen = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        phone.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        yield phone


@pytest.fixture
def page(browser, tmp_path, monkeypatch):
    """Return the text of a command's page, which needs nothing else and can be read on a phone."""
    monkeypatch.chdir(tmp_path)

    def show(*arguments):
        sim(*arguments, "--report", "r.html")
        browser.get((tmp_path / "r.html").as_uri())
        assert not browser.find_elements("css selector", "img, script")
        assert not browser.execute_script("return performance.getEntriesByType('resource')")
        assert not browser.get_log("browser")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        assert browser.execute_script(SMALLEST_TEXT) >= 12
        assert not browser.execute_script(CROWDED_LABELS)
        return browser.find_element("tag name", "body").text

    return show


def trace(tmp_path, servers, *places):
    events = [{"t": 0, "type": "join", "user": n, **place} for n, place in enumerate(places)]
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, [*events, {"t": 86_400, "type": "time"}])))
    write_servers(tmp_path / "t.servers.csv", servers, PAPER_MODEL)
    return "t.jsonl"


def test_it_opens_with_the_finding_and_its_command_mends_that(page, browser, tmp_path):
    crowded = trace(tmp_path, [server(HOSTILE, 2, (1, 2, 200))], *[{"lat": 1, "lon": 2}] * 4)
    text = page("simulate", crowded)
    assert "a server for 25.0% of their time" in text.splitlines()[1]
    assert text.index("What to do") < text.index(f"Add capacity, first at {HOSTILE}") < text.index("Over time")
    assert all(f"{policy} " in text for policy in ("steady aims", "qoeua is", "max-served serves"))
    assert "invented" not in text
    assert len(browser.find_elements("class name", "map")) == 1
    sim(*shlex.split(browser.find_element("tag name", "code").text)[1:])
    text = page("simulate", crowded, "--servers", "plan.csv", "--policy", "qoeua")
    assert "Nobody waited" in text
    assert "Add no capacity" in text
    assert not browser.find_elements("class name", "map")


def test_those_whom_no_server_reaches_have_waited_and_without_positions_there_is_no_map(page, browser, tmp_path):
    text = page("simulate", trace(tmp_path, [server("a")], {"servers": ["a"]}, {"servers": ["unknown"]}))
    assert "Users waited 24.0 h in all because no server was in their reach." in text
    assert "Add sites" in text
    assert "Nobody waited" not in text
    assert not browser.find_elements("class name", "map")


def test_invented_servers_are_called_so(page):
    sim("generate", "--users", 10, "--sites", 3, "--duration", 5)
    assert "were invented" in page("simulate", "trace.jsonl", "--policy", "qoeua").splitlines()[1]


def test_a_history_shows_its_day(page, browser):
    text = page("report", ROOT / "tests" / "fixtures" / "history-1")
    charts = {each.text for each in browser.find_elements("tag name", "h3")}
    assert charts >= {"Users", "Users served, by level", "Users waiting, by cause", "Servers on", "Cost an hour"}
    assert "has 1 gap" in text
    assert ": a parked" in browser.find_element("tag name", "details").get_attribute("textContent")
    assert len(browser.find_elements("class name", "gap")) == len(charts)
