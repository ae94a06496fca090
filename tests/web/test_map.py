import pytest
from selenium.webdriver import ActionChains

from edgealloc_sim.lab.process import until
from tests.support import join, peer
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


@pytest.fixture
def browser():
    with chromium() as opened:
        yield opened


def text(browser, name):
    return browser.find_element("id", name).text


async def shows(browser, name, expected):
    await until(lambda: expected in text(browser, name), f"{expected!r} in #{name}")


async def test_an_operator_finds_a_cloud_user_learns_why_and_sees_the_daemon_go(nats, start_daemon, browser):
    daemon = await start_daemon(nats.url)
    async with peer(nats.url) as client:
        await client.events([join("served"), join(MARKUP, lat=-37.8120, lon=144.9612)])
        await client.assignment(MARKUP)
    browser.get(f"http://{daemon.http}/")
    await shows(browser, "served", "50.0% of 2")
    await until(lambda: browser.execute_script(RED_PIXELS), "the cloud user's cross")
    canvas, (x, y, _) = browser.find_element("id", "map"), browser.execute_script(RED_PIXELS)

    ActionChains(browser).drag_and_drop_by_offset(canvas, 40, 30).perform()
    await until(lambda: browser.execute_script(RED_PIXELS)[:2] == pytest.approx([x + 40, y + 30], abs=2), "the pan")
    browser.find_element("id", "zoom-out").click()
    zoomed = pytest.approx([(x + 40) / 1.6, (y + 30) / 1.6], abs=2)
    await until(lambda: browser.execute_script(RED_PIXELS)[:2] == zoomed, "the zoom")

    ActionChains(browser).move_to_element_with_offset(canvas, *browser.execute_script(RED_PIXELS)[:2]).click().perform()
    await shows(browser, "details", "No server covers this user.")
    assert browser.find_element("css selector", "#details h2").get_attribute("textContent") == f"User {MARKUP}"
    assert not browser.find_elements("tag name", "img")
    assert not browser.get_log("browser")

    browser.find_element("id", "query").send_keys("served\n")
    await shows(browser, "details", "W3 is the highest level.")
    browser.find_element("css selector", "#details button").click()
    await shows(browser, "details", "of its tightest resource")
    requests = browser.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert requests
    assert all(name.startswith(f"http://{daemon.http}/") for name in requests)

    daemon.kill()
    await shows(browser, "banner", "Lost the daemon")
    await daemon.start()
    await until(lambda: not text(browser, "banner"), "the banner to go")


async def test_many_users_are_drawn_as_pixels(nats, start_daemon, browser):
    daemon = await start_daemon(nats.url)
    async with peer(nats.url, ["edgealloc/users/4999/assignment"]) as client:
        await client.events(
            [join(str(n), lat=-37.815 + n % 70 / 3e4, lon=144.962 + n // 70 / 3e4) for n in range(5000)]
        )
        await client.assignment("4999")
    browser.get(f"http://{daemon.http}/")
    await until(lambda: (browser.execute_script(RED_PIXELS) or [0])[-1] > 4900 * 12, "the crowd")
    assert not browser.get_log("browser")


async def test_servers_without_positions_open_as_a_table_that_sorts(nats, start_daemon, browser, tmp_path):
    (tmp_path / "s.csv").write_text(f"id,cpu,ram,storage,bandwidth\ns10,9,9,9,9\ns9,9,9,9,9\n{MARKUP},9,9,9,9\n")
    daemon = await start_daemon(nats.url, servers=tmp_path / "s.csv")
    async with peer(nats.url) as client:
        await client.events(join("u", "s10", terms={"room": "r", "room_size": 3}))
        await client.assignment("u")
    browser.get(f"http://{daemon.http}/")

    def order():
        return browser.execute_script("return [...document.querySelectorAll('tbody .link')].map((b) => b.textContent)")

    await until(lambda: order() == [MARKUP, "s9", "s10"], "the table")
    await shows(browser, "qoe", "4.99 of a possible 4.99")
    browser.find_element("xpath", "//th/button[.='Users']").click()
    await until(lambda: order()[0] == "s10", "the busiest to come first")
    browser.find_element("id", "query").send_keys("r\n")
    await shows(browser, "details", "1 of 1 members served, and 2 seats kept")
    assert not browser.find_elements("tag name", "img")
