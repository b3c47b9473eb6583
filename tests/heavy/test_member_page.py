"""The member's page in headless Chromium: from a running daemon, and from `view`."""

import json
import re
import signal
import socket
from contextlib import ExitStack
from datetime import datetime
from types import SimpleNamespace

import psutil
import pytest
from selenium import webdriver
from selenium.webdriver.support.ui import Select

from tests.heavy.chromium import PAINTED, chromium, set_width
from tests.runs.commands.test_api import pair
from tests.runs.processes.test_live import get
from tests.support import (
    FOUR,
    edit,
    free_port,
    give_free_ports,
    has_logged,
    log_of,
    rehearse,
    rows_of,
    started,
    street_folder,
    wait_until,
)
from wattmesh_node.runtime.events import EVENTS

pytestmark = pytest.mark.hosts

PASSWORD = "under-the-mat-left"
OWN, PEER = "home-02", "home-01"
DAY_S = 3
REQUESTS = "return performance.getEntriesByType('resource').map((entry) => entry.name)"


@pytest.fixture(scope="module")
def browser():
    with chromium() as driver:
        yield driver


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """Two live daemons. One has a page with a password, and the other one whose port is taken."""
    give_free_ports(street := street_folder(tmp_path_factory.mktemp("live") / "street", FOUR[:2], days=90))
    rehearse(street, DAY_S, days=85, begins_in_s=2)
    port, password = free_port(), street / "nodes" / OWN / "page-password"
    password.write_text(f"{PASSWORD}\n")
    password.chmod(0o600)
    with ExitStack() as stack:
        taken = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
        pages = {OWN: f'port = {port}\npassword_file = "{password.name}"', PEER: f"port = {taken}"}
        daemons = {}
        for name, page in pages.items():
            edit(street / "nodes" / name / "node.toml", "[meter]", f"[page]\n{page}\n[meter]")
            daemons[name] = stack.enter_context(started("node", street / "nodes" / name, stderr=None))
        wait_until(lambda: has_logged(street, OWN, "day_closed") and days_traded(street))
        daemon = psutil.Process(daemons[OWN].pid)
        assert not daemon.children(), "nobody has visited yet"
        address = f"http://anyone:{PASSWORD}@127.0.0.1:{port}/"
        yield SimpleNamespace(street=street, port=port, address=address, daemon=daemon, peer=daemons[PEER])


def days_traded(street):
    """Those that have closed with energy from the auction."""
    closed = {line["day"] for line in log_of(street, OWN, "day_closed")}
    deals = [line["deal"].split("/") for line in log_of(street, OWN, "booked") if line["energy_wh"]]
    return [day for stage, day, *_ in deals if stage == "delivery" and day in closed]


def text(browser, id):
    return browser.find_element("id", id).text


def story_of(browser, slot=None):
    told = browser.find_element("id", "told")
    wait_until(lambda: (shown := told.get_attribute("data-slot")) and slot in (None, int(shown)), 20)
    return told.text


def show(browser, address, width):
    """Returns the charts that are drawn."""
    set_width(browser, width)
    browser.get(address)
    story_of(browser)
    assert browser.get_log("browser") == []
    assert all(re.match(r"http://([^/]*@)?127\.0\.0\.1:", url) for url in browser.execute_script(REQUESTS))
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    return set(browser.execute_script(PAINTED))


def data_of(browser):
    return json.loads(browser.find_element("id", "data").get_attribute("textContent"))


@pytest.mark.parametrize("width", [1200, 360])
def test_a_click_on_a_slot_tells_what_explain_tells(cli, browser, live, tmp_path, width):
    day = days_traded(live.street)[0]
    assert {"price", "plan", "settled"} <= show(browser, f"{live.address}?day={day}", width)
    chart = browser.find_element("id", "settled")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", chart)
    webdriver.ActionChains(browser).move_to_element_with_offset(
        chart, chart.size["width"] // 8, 20
    ).click().perform()
    slots = Select(browser.find_element("id", "slot"))
    hour = int(slots.first_selected_option.text[:2])
    assert hour in (13, 14, 15)
    told = cli("explain", live.street / "nodes" / OWN, "--at", f"{day} {hour}:00", "--json").out
    assert json.loads(told)["members"][OWN]["lead"] == story_of(browser, hour).splitlines()[0]
    top = "return document.getElementById('story').getBoundingClientRect().top"
    assert wait_until(lambda: -1 < browser.execute_script(top) < 400, 5), "the story is in sight"
    assert browser.save_screenshot(tmp_path / f"page-{width}.png")


def test_today_has_the_meters_readings_so_far_the_debts_and_the_peers(browser, live):
    def afternoon():
        show(browser, live.address, 360)
        data = data_of(browser)
        # On this fast clock, the day may have ended and been metered while the page was being made.
        return data["slot"] > 8 and data["read"]["load"][-1] is None and data

    data, rows = wait_until(afternoon, 40), rows_of(live.street / "nodes" / OWN / "meter.csv")
    used_kwh = {datetime.fromisoformat(row["timestamp"]).timestamp(): float(row["load_kwh"]) for row in rows}
    so_far = [used_kwh[start] for start in data["starts"][: data["slot"]]]
    assert data["read"]["load"] == so_far + [None] * (24 - data["slot"])
    assert (
        data["tariffs"]["import"] == [0.3] * 24 and "today" in browser.find_element("tag name", "header").text
    )
    assert f"{PEER} answers" in text(browser, "peers")
    show(browser, f"{live.address}?day={days_traded(live.street)[0]}", 360)
    assert (
        float(text(browser, "saving")) > 0
        and float(re.search(rf"{PEER} (\S+)", text(browser, "owed"))[1]) > 0
    )


def test_view_on_a_running_member_has_todays_readings(cli, browser, live):
    home = live.street / "nodes" / OWN
    assert f"http://127.0.0.1:{live.port}/ " in cli("view", home, "--port", live.port).out
    with started("view", home, "--port", 0) as view:
        address = re.search(r"http\S+", view.stdout.readline())[0]

        def has_readings_so_far():
            show(browser, address, 360)
            load = data_of(browser)["read"].get("load", [None])
            return load[0] is not None and load[-1] is None

        wait_until(has_readings_so_far, 40)
        assert "today" in text(browser, "date")


def test_a_refresh_brings_new_figures_and_keeps_the_readers_place(browser, live):
    show(browser, f"{live.address}?day={days_traded(live.street)[-1]}&time=13:00", 360)
    browser.find_element("css selector", "#told summary").click()
    power = "charts.get('power')"
    browser.execute_script(f"{power}.dispatchAction({{type: 'legendUnSelect', name: 'load'}})")
    browser.execute_script("document.getElementById('plan').scrollIntoView()")
    place = "return [location.href, Math.round(document.getElementById('plan').getBoundingClientRect().top)]"
    before, story, month = browser.execute_script(place), story_of(browser, 13), text(browser, "month")

    def has_changed():
        browser.execute_script("return refresh()")
        return text(browser, "month") != month

    wait_until(has_changed, 30)
    assert browser.execute_script(place) == before and story_of(browser, 13) == story
    assert browser.execute_script(f"return {power}.getOption().legend[0].selected.load") is False


def test_a_page_that_hangs_or_dies_holds_up_no_deal(browser, live):
    assert get(live.port, "/")[0] == 401
    (page,) = live.daemon.children()
    page.suspend()
    before, warned = len(days_traded(live.street)), len(log_of(live.street, PEER, "peer_absent"))
    with ExitStack() as stack:
        for _ in range(50):
            stack.enter_context(socket.create_connection(("127.0.0.1", live.port), 5)).sendall(b"GET / HT")
        wait_until(lambda: len(days_traded(live.street)) > before + 1)
    page.kill()
    wait_until(lambda: has_logged(live.street, OWN, "page_failed"))
    assert len(log_of(live.street, PEER, "peer_absent")) == warned
    assert "address already in use" in log_of(live.street, PEER, "page_failed")[0]["reason"]


def test_it_comes_back_names_a_silent_peer_and_ends_with_its_daemon(browser, live):
    live.peer.send_signal(signal.SIGSTOP)
    wait_until(lambda: get_quietly(live.port))
    wait_until(lambda: log_of(live.street, OWN, "peer_absent"))

    def peers():
        show(browser, live.address, 1200)
        return text(browser, "peers")

    wait_until(lambda: f"{PEER} silent" in peers(), 30)
    warned = text(browser, "warnings")
    assert f"peer_absent peer: {PEER}" in warned and EVENTS["peer_absent"].advice in warned
    (page,) = live.daemon.children()
    live.daemon.kill()
    wait_until(lambda: not page.is_running() or page.status() == psutil.STATUS_ZOMBIE, 10)
    browser.execute_script("return refresh()")
    assert "does not answer" in text(browser, "unreachable") and text(browser, "peers")
    browser.get_log("browser")


def get_quietly(port):
    try:
        return get(port, "/")
    except OSError:
        return None


def test_a_new_live_node_serves_its_page_only_with_the_token_that_view_prints(cli, browser, tmp_path):
    give_free_ports(street := street_folder(tmp_path / "street", FOUR[:2], days=2))
    edit(street / "community.toml", "# [live]", "[live]\n#")
    home, port = street / "nodes" / OWN, free_port()
    edit(home / "node.toml", "[meter]", f"[page]\nport = {port}\n[meter]")
    with started("node", home):
        wait_until(lambda: has_logged(street, OWN, "started"))
        assert wait_until(lambda: get_quietly(port))[0] == 403
        show(browser, re.search(r"http\S+", cli("view", home, "--port", port).out)[0], 1200)
        story = story_of(browser)
    assert story.startswith("You were not trading on this day") and "still to come" not in story


def test_view_serves_each_member_and_names_stay_text(browser, tmp_path):
    names = ["</script><script>console.error(1)</script>", "<img src=x onerror=console.error(2)>"]
    pair(*names).simulate(out=tmp_path / "run")
    line = {"time": "2024-06-01T00:00:00Z", "level": "warning", "node": "n", "event": "e", "reason": names[1]}
    for log in tmp_path.glob("run/nodes/*/log.jsonl"):
        log.write_text(f'{json.dumps(line)}\n{{"level": "warning", "ev\n')
    with started("view", tmp_path / "run", "--port", 0) as view:
        assert "settled" in show(browser, re.search(r"http\S+", view.stdout.readline())[0], 1200)
        assert f"kWh to {names[1]}" in story_of(browser)
        Select(browser.find_element("name", "member")).select_by_visible_text(names[1])
        wait_until(lambda: browser.title.startswith(names[1]), 20)
        assert f"from {names[0]}" in story_of(browser) and names[0] in text(browser, "owed")
        assert names[1] in text(browser, "warnings") and "could not be read: 1." in text(browser, "warnings")
        assert not browser.find_elements("tag name", "img") and browser.get_log("browser") == []
        view.send_signal(signal.SIGINT)
        assert (view.wait(20), view.stderr.read()) == (0, "")
