"""The map, in Chromium."""

import re

import pytest
from selenium.webdriver import ActionChains, Keys

from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.web_proxies import WebProxyProcess, find_proxy
from tests.support import ROOT, capacity, join, peer, require, slow
from tests.web.browser import chromium

MARKUP = "<img>&amp;<script>"
RED_PIXELS = """
const canvas = document.getElementById("map");
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const found = [];
for (let i = 0; i < data.length; i += 4) {
  const red = data[i] > 200 && data[i + 1] < 50 && data[i + 3] > 200;
  if (red) found.push([(i / 4) % canvas.width, i / 4 / canvas.width]);
}
const mean = (axis) => found.reduce((sum, pixel) => sum + pixel[axis], 0) / found.length;
if (!found.length) return null;
return [Math.round(mean(0) - canvas.width / 2), Math.round(mean(1) - canvas.height / 2), found.length];
"""
IN_SIGHT = """
const node = document.querySelector(arguments[0]), { left, top, width, height } = node.getBoundingClientRect();
return node.contains(document.elementFromPoint(left + width / 2, top + height / 2));
"""


@pytest.fixture(scope="module")
def _chromium():
    with chromium() as opened:
        yield opened


@pytest.fixture
def browser(_chromium):
    yield _chromium
    _chromium.get("about:blank")
    _chromium.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert not [entry for entry in _chromium.get_log("browser") if entry["source"] != "network"]


def text(browser, name):
    return browser.find_element("id", name).text


async def shows(browser, name, expected):
    await until(lambda: expected in text(browser, name), f"{expected!r} in #{name}")


def follow(browser, words):
    browser.find_element("partial link text", words).click()


def rows(browser):
    return browser.execute_script(
        "return [...document.querySelectorAll('#list td:first-child')].map((c) => c.innerText)"
    )


async def test_an_operator_clicks_a_cross_over_a_dot_learns_why_and_sees_the_daemon_go(nats, start_daemon, browser):
    daemon = await start_daemon(nats.url)
    async with peer(nats.url) as client:
        await client.events([join("!served"), join(MARKUP, terms={"labels": {"gpu": "a10"}})])
        await client.events(join("far", lat=-37.8120, lon=144.9612))
        await client.assignment("far")
    browser.get(f"http://{daemon.http}/")
    await shows(browser, "served", "33.3% of 3")
    await until(lambda: browser.execute_script(RED_PIXELS), "the cloud user's cross")
    canvas, (x, y, _) = browser.find_element("id", "map"), browser.execute_script(RED_PIXELS)

    ActionChains(browser).drag_and_drop_by_offset(canvas, 40, 30).perform()
    await until(lambda: browser.execute_script(RED_PIXELS)[:2] == pytest.approx([x + 40, y + 30], abs=2), "the pan")
    browser.find_element("id", "zoom-out").click()
    zoomed = pytest.approx([(x + 40) / 1.6, (y + 30) / 1.6], abs=2)
    await until(lambda: browser.execute_script(RED_PIXELS)[:2] == zoomed, "the zoom")
    ActionChains(browser).move_to_element_with_offset(canvas, *browser.execute_script(RED_PIXELS)[:2]).click().perform()
    await shows(browser, "details", "No server covers this user.")

    browser.find_element("id", "query").send_keys("!served\n")  # which brings it to the centre
    await shows(browser, "details", "W3 is the highest level.")
    canvas.click()
    await shows(browser, "details", "none meets its terms (labels)")
    assert "Also: server s1, user !served" in text(browser, "details")
    assert browser.find_element("css selector", "#details h2").get_attribute("textContent") == f"User {MARKUP}"
    assert not browser.find_elements("tag name", "img")
    browser.refresh()
    await shows(browser, "details", f"User {MARKUP}")
    browser.find_element("link text", "s1").click()
    await shows(browser, "details", "of its tightest resource")
    browser.back()
    await shows(browser, "details", f"User {MARKUP}")
    requests = browser.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert requests
    assert all(name.startswith(f"http://{daemon.http}/") for name in requests)

    daemon.kill()
    await shows(browser, "banner", "Lost the daemon")
    await daemon.start()
    await until(lambda: not text(browser, "banner"), "the banner to go")


async def test_many_users_are_drawn_as_pixels_and_listed_in_pages(nats, start_daemon, browser):
    daemon = await start_daemon(nats.url)
    async with peer(nats.url, ["edgealloc/users/4999/assignment"]) as client:
        await client.events(
            [join(str(n), lat=-37.815 + n % 70 / 3e4, lon=144.962 + n // 70 / 3e4) for n in range(5000)]
        )
        await client.assignment("4999")
    browser.get(f"http://{daemon.http}/")
    await shows(browser, "served", "of 5,000")
    browser.find_element("id", "zoom-in").click()  # so that the dots do not overlap
    await until(lambda: (browser.execute_script(RED_PIXELS) or [0])[-1] > 4900 * 12, "the crowd")
    browser.get(f"http://{daemon.http}/#view=waiting&order=id&descending=yes")
    await until(lambda: rows(browser) == [str(n) for n in range(4999, 4949, -1)], "the first page")
    follow(browser, "Next")
    await until(lambda: rows(browser) == [str(n) for n in range(4949, 4899, -1)], "the second")
    browser.get(f"http://{daemon.http}/#view=waiting&order=nonsense&page=999")
    pages = -(-(await daemon.status())["cloud"] // 50)
    await shows(browser, "list", f"Page {pages} of {pages}")


@pytest.fixture
async def troubled(nats, start_daemon):
    """Servers without positions, one in each of several conditions, with a room and a user who waits."""
    daemon = await start_daemon(nats.url, servers=None)
    states = {MARKUP: {}, "s9": {}, "s10": {}, "off": {"status": "parked", "cost_per_hour": 2.5}}
    async with peer(nats.url) as client:
        for name, state in (states | {"sick": {"healthy": False}, "gone": {"status": "down"}}).items():
            await client.send(f"servers/{name}/state", {"capacity": capacity(9)} | state)
        await client.events(join("u", "s10", terms={"room": "r", "room_size": 2}))
        await client.events({"type": "join", "user": "w", "servers": {"gone": 12.5, "off": None, "typo": 3}})
        await client.assignment("w")
        yield daemon, client


async def test_the_first_questions_are_answered_on_a_phone(troubled, browser):
    daemon, _ = troubled
    phone = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.get(f"http://{daemon.http}/")
    await until(lambda: rows(browser) == [MARKUP, "gone", "off", "s9", "s10", "sick"], "the servers")
    await shows(browser, "rented", "5 servers at a cost of 5 an hour, and 1 parked")
    assert "s10 up 1 + 1 kept of 4 0 – 100% 50%" in " ".join(text(browser, "list").split())  # noqa: RUF001
    follow(browser, "parked 1")
    await until(lambda: rows(browser) == ["off"], "only the parked one")
    for view, expected in (
        ("Problems", "sick is unhealthy: its agent lives, but its service fails. gone is set to down. 1 user waits"),
        ("Rooms", "r s10 1 of 2 0 1"),
        ("Waiting", "off (parked) and gone (down) are closed to new users."),
    ):
        browser.find_element("id", "tabs").find_element("partial link text", view).click()
        await until(lambda: expected in " ".join(text(browser, "list").split()), expected)  # noqa: B023
        assert browser.execute_script("return document.documentElement.scrollWidth") == 360
    browser.find_element("id", "query").send_keys("SIC\n")
    await shows(browser, "details", "Server sick")
    browser.find_element("id", "query").clear()
    browser.find_element("id", "query").send_keys("w\n")
    await shows(browser, "details", "gone 12.5 ms\noff no answer\ntypo (not registered) 3 ms")
    daemon.kill()
    await shows(browser, "banner", "Lost the daemon")
    assert all(browser.execute_script(IN_SIGHT, each) for each in ("#details h2", "#banner", "#list th", "#query"))


async def test_clicks_and_focus_outlast_a_refresh_that_reorders_the_rows(troubled, browser):
    daemon, client = troubled
    browser.get(f"http://{daemon.http}/#view=servers")
    await shows(browser, "list", "Mean QoE")
    browser.find_element("link text", "Users").send_keys(Keys.ENTER)
    await until(lambda: rows(browser)[0] == "s10", "the busiest to come first")
    assert browser.switch_to.active_element.text == "Users"

    ActionChains(browser).click_and_hold(browser.find_element("link text", "s10")).perform()
    await client.events([join("a", "s9"), join("b", "s9")])
    await shows(browser, "served", "of 4")
    asked = "return performance.getEntriesByType('resource').filter(({ name }) => name.includes('map/servers')).length"
    before = browser.execute_script(asked)
    await until(lambda: browser.execute_script(asked) > before, "a refresh")
    ActionChains(browser).release().perform()
    await shows(browser, "details", "Server s10")
    await until(lambda: rows(browser)[0] == "s9", "the new order")

    ActionChains(browser).send_keys(Keys.ESCAPE).perform()
    await until(lambda: browser.switch_to.active_element.text == "s10", "the focus to return")
    await client.events([join("c", "s10", terms={"room": "r"}), join("d", "s10")])
    await until(lambda: rows(browser)[0] == "s10", "the old order")
    assert browser.switch_to.active_element.text == "s10"
    ActionChains(browser).send_keys(Keys.TAB, Keys.ENTER).perform()
    await shows(browser, "details", "Server s9")


@slow
async def test_the_manuals_nginx_with_a_token_through_a_takeover(nats, postgres, make_daemon, browser, stack, tmp_path):
    require(find_proxy("nginx"), "nginx")
    token = "a+b/c&d=="
    first, second = (make_daemon(nats.url, "--state", postgres.url, http_token=token, lease_s=2) for _ in range(2))
    await first.start()
    second.spawn()
    await until(lambda: "standing by" in second.output, "the standby")
    site = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.DOTALL)[1]
    ports = {8380: free_port(), 8383: second.http.port, 8384: first.http.port}
    await stack.enter_context(WebProxyProcess("nginx", tmp_path / "nginx", site, ports)).start()
    async with peer(nats.url) as client:
        await client.events(join("u"))
        await client.assignment("u")
        browser.get(f"http://127.0.0.1:{ports[8380]}/edgealloc#user=u")
        browser.find_element("name", "token").send_keys(f"{token}\n")
        await until(lambda: browser.current_url.endswith("/edgealloc/#user=u"), "the token to be taken")
        await shows(browser, "details", "W3 is the highest level.")
        assert [cookie["path"] for cookie in browser.get_cookies()] == ["/edgealloc"]
        assert not text(browser, "banner")
        first.kill()
        await client.send("servers/s1/state", {"status": "down"})
        await shows(browser, "attention", "s1 is set to down")
        await until(lambda: not text(browser, "banner"), "the banner to go")
    second.kill()
    await shows(browser, "banner", "the proxy answers 502")
