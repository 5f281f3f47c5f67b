"""Both pages, in headless Chromium."""

import http.client
import re

import pytest
from playwright.sync_api import expect

from conftest import TOKEN

expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def demo(restripe):
    return restripe.start("demo --serve")["url"]


@pytest.fixture
def page(browser):
    page, errors, hosts = browser.new_page(), [], set()
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))
    page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
    yield page
    page.close()
    assert not errors and len(hosts) == 1


def choose(page, old, new):
    expect(page.locator("#from")).not_to_have_value("")
    page.fill("#from", old)
    page.fill("#to", new)
    page.locator("#to").blur()


def convert(page, method):
    page.select_option("#method", method)
    with page.expect_response("**/api/convert", timeout=90_000) as answered:
        page.click("#convert")
    expect(page.locator("#replay")).to_be_enabled()
    return answered.value.json()


def test_the_page_shows_what_the_report_counted(page, demo):
    page.goto(f"{demo}#watch")
    expect(page.locator(".node")).to_have_count(9)
    report = convert(page, "optimal")["report"]
    expect(page.locator("#narration")).to_contain_text("Done")
    expect(page.locator("#bars strong")).to_have_text(["10 shards", "10 shards", "8 shards", "5 shards"])
    moved = report["read_bytes"] + report["written_bytes"]
    expect(page.locator("[data-method=optimal]")).to_contain_text(f"{moved:,} bytes")
    expect(page.locator("[data-method=reencode]")).to_contain_text(f"{report['reencode_bytes']:,} bytes")
    expect(page.locator("#bars")).to_contain_text("the bound: 8")
    expect(page.locator("#moved")).to_have_text("8")
    expect(page.locator("#parity-nodes .shard")).to_have_text(["p0¹", "p0²", "p0′", "p1′"])
    assert moved == report["bound_bytes"]
    for selector, count in [
        (".unchanged .lit:last-child", 8),
        (".unchanged .lit", 8),
        (".retired .lit", 4),
        (".new .lit", 4),
    ]:
        expect(page.locator(f".node {selector}")).to_have_count(count)

    # Replay and pause in one go, so that no transfer plays in between.
    page.evaluate("for (const id of ['replay', 'pause']) document.getElementById(id).click()")
    expect(page.locator(".node .lit")).to_have_count(0)
    page.keyboard.press("ArrowRight")
    expect(page.locator(".node .lit")).to_have_count(1)
    expect(page.locator("#moved")).to_have_text("0.5")

    for index, said in [
        (0, "9 shards left"),
        (1, "still reads.*8 shards left"),
        (2, "cannot be read.*7 equations"),
        (0, "still reads"),
    ]:
        page.locator(".node").nth(index).press("Enter")
        expect(page.locator("#narration")).to_have_text(re.compile(said))


def test_the_page_opens_on_a_fleets_life_and_the_slider_changes_its_codes(page, demo):
    page.goto(demo)
    expect(page.locator("#fleet-verdict")).to_contain_text("too often for 16+3, so r must rise")
    expect(page.locator("#life")).to_contain_text("3.1%")
    expect(page.locator("#life")).to_contain_text("Backblaze")
    raised = page.locator("#changes tbody tr").first
    expect(raised.locator(".amount")).to_have_text(["1.25×", "1.06×", "0.36×", "0.3×"])
    page.locator("#nines").press("Home")
    expect(page.locator("#nines-value")).to_have_text("5 nines")
    expect(page.locator("#life")).not_to_contain_text("16+3")
    page.locator("#nines").fill("11")
    expect(raised).to_contain_text("16+3 → 16+4")
    raised.get_by_role("button").click()
    expect(page.locator("#summary")).to_contain_text("at 16+3")


def test_a_repair_shows_what_a_local_parity_buys(page, demo):
    page.goto(f"{demo}#watch")
    expect(page.locator(".node")).to_have_count(9)
    page.get_by_role("button", name="Local parities").click()
    expect(page.locator(".node")).to_have_count(16)
    page.click("#repair")
    expect(page.locator("#bars strong")).to_have_text(["6 shards", "12 shards", "6 shards"])
    expect(page.locator("#bars .bar").last).to_contain_text("12+2+2")
    expect(page.locator("#narration")).to_contain_text("from 6 other shards")
    expect(page.locator(".node .unchanged .lit")).to_have_count(6)
    for index in range(1, 5):
        page.locator(".node").nth(index).click()
        expect(page.locator("[aria-pressed=true].node")).to_have_count(index + 1)
        expect(page.locator("#narration")).to_contain_text("still reads" if index < 4 else "another run's data")
    page.get_by_role("link", name="Why no less").click()
    expect(page.locator("#flow-note")).to_contain_text("keeps 2 old parities, and moves 6 shards")
    expect(page.locator("#verdict")).to_contain_text("The traffic is 9 shards")
    page.get_by_role("link", name="The piggyback").click()
    page.get_by_role("button", name="Written").click()
    expect(page.locator("#caption")).to_contain_text("it stays where it is, unread")
    expect(page.locator("td.written").nth(1)).to_contain_text("p0 of stripe 2, untouched")


def test_a_rotated_repair_shows_which_subsymbols_travel(page, demo):
    page.goto(f"{demo}#watch")
    choose(page, "6+3", "12+3")
    page.check("#cheap")
    page.click("#repair")
    expect(page.locator("#bars strong")).to_have_text(["12 shards", "6 shards", "6.67 shards"])
    expect(page.locator("#narration")).to_contain_text("only the one subsymbol")
    expect(page.locator(".node .unchanged .lit")).to_have_count(20)


def test_a_wide_code_fits_and_the_direct_route_moves_nothing(page, demo):
    page.goto(f"{demo}#watch")
    choose(page, "12+4", "24+4")
    assert convert(page, "direct")["events"] == []
    expect(page.locator("#bars strong")).to_have_text(["28 shards", "12 shards", "12 shards", "0 shards"])
    expect(page.locator(".node")).to_have_count(28)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_invalid_codes_get_a_message_beside_the_field(page, demo):
    page.goto(f"{demo}#watch")
    choose(page, "9,6", "8+2")
    expect(page.locator("#from-problem")).to_contain_text("ambiguous")
    choose(page, "4+1", "<img src=x>")
    expect(page.locator("#to-problem")).to_contain_text('cannot read "<img src=x>"')
    expect(page.locator("#from-problem")).to_be_hidden()


def test_a_lower_beta_starves_a_sink(page, demo):
    page.goto(f"{demo}#watch")
    expect(page.locator(".node")).to_have_count(9)
    page.keyboard.press("2")
    expect(page.locator("#verdict")).to_contain_text("8 shards, and no β does with less")
    expect(page.locator("#graph")).to_contain_text("β = 1/2")
    page.locator("#data-beta").press("ArrowLeft")
    expect(page.locator("#graph")).to_contain_text("sink starves")
    page.click("#uniform")
    expect(page.locator("#verdict")).to_contain_text("8.67 shards, which is 0.67 more")


def test_the_piggyback_tables_of_both_examples(page, demo):
    page.goto(f"{demo}#piggyback")
    expect(page.locator("#tables td:last-child")).to_have_text(["w0·a", "w1·b + w1·a"])
    page.get_by_role("button", name="Peeled off").click()
    expect(page.locator("#tables s")).to_have_text(["w1·b"])
    expect(page.locator("#tables .read")).to_have_count(6)
    page.keyboard.press("ArrowRight")
    expect(page.locator("#tables .written small")).to_have_text(
        ["from p0a", "from data b, p0b", "from p0b", "from data b"]
    )
    page.get_by_role("button", name="Its second").click()
    expect(page.locator("#tables tbody tr")).to_have_count(6)


def test_the_savings_plot_gets_measured_points(page, demo):
    page.goto(f"{demo}#savings")
    expect(page.locator("#plot")).to_contain_text("points: measured")


def test_another_site_cannot_press_the_buttons(demo):
    host = demo.split("/")[2]
    for headers, status in [
        ({"Origin": f"http://{host}"}, 200),
        ({"Origin": "http://example.test"}, 403),
        ({}, 403),
        ({"Origin": "http://example.test", "Host": "example.test"}, 403),
    ]:
        connection = http.client.HTTPConnection(host)
        connection.request(
            "POST", "/api/store", '{"from":"2+1","to":"4+1"}', {"Content-Type": "application/json", **headers}
        )
        response = connection.getresponse()
        assert response.status == status and "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]


def test_the_operators_view_needs_the_token_and_shows_keys_as_text(page, restripe):
    address, key = restripe.start_cluster(10)["http"], "<img src=x onerror=alert(1)>"
    (restripe.folder / "file").write_bytes(bytes(8 << 10))
    restripe.run("put file --code 4+1 --plan 8+2", key)
    restripe.run("convert --to 8+2", key)
    page.goto(f"http://{address}")
    page.fill("#token", "wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#problem")).to_have_text("That token is wrong.")
    expect(page.locator("#overview")).to_be_hidden()
    page.fill("#token", TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#conversions td")).to_have_text([key, "4+1 → 8+2", "coordinator", "8.00 KiB", "", "8.00 KiB"])
    expect(page.locator("#usage td")).to_have_text(["8+2", "1", "8.00 KiB", "10.00 KiB"])
    expect(page.locator("#nodes tbody tr")).to_have_count(10)
    expect(page.locator("img, #overview button")).to_have_count(0)
    expect(page.locator("#traffic tr", has_text="convert")).to_contain_text("8.00 KiB", timeout=20_000)
    expect(page.locator("#traffic .minutes").first.locator("span")).to_have_count(60)
    last_tiles = ["3copies of the catalog", "2disks that may be lost", "0hosts that may be lost"]
    expect(page.locator("#tiles .card:nth-last-child(-n + 3)")).to_have_text(last_tiles)
