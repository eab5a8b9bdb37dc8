"""The console in a real browser, as an operator uses it."""

import json
import re
import signal

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from fawac_client.admin import AdminClient
from fawac_serving.experiments import present
from fawac_serving.experiments.statistics.verdict import Report
from fawac_serving.watch import timeline
from tests.serving.operating import infeasible, kept, states
from tests.support import eventually, mirror_bundle, program

MARKUP = '<img src=x onerror="document.title=1">'
PATIENT = "silent_seconds = 100"
OFFLINE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def page(browser):
    """In Kolkata, five and a half hours from UTC. Any script error or refused content fails."""
    problems = []
    with browser.new_context(timezone_id="Asia/Kolkata", locale="en-GB") as context:
        opened = context.new_page()
        opened.on("pageerror", problems.append)
        opened.on(
            "console", lambda said: "Security Policy" in said.text and problems.append(said.text)
        )
        yield opened
    assert problems == []


def test_every_page_is_accessible_fits_a_phone_and_shows_names_as_text(serve, page, tmp_path):
    names = {"observation_names": [MARKUP, "v", "n" * 100], "action_names": ["push"]}
    bundles = [mirror_bundle(tmp_path / name, **names) for name in "ab"]
    server = serve(*bundles, "--split=a=1", "--split=b=1", config=PATIENT)
    for robot in range(12):
        server.episode(str(robot), cost=robot)
    infeasible(server, "x" * 128, ends=True)
    infeasible(server, MARKUP)
    incident = kept(server, MARKUP)[0]
    with AdminClient(server.address, operator=MARKUP) as admin:
        admin.acknowledge(incident.id, MARKUP + "y" * 500)
        admin.silence(600, robot_id=MARKUP, note=MARKUP)
        admin.ramp({"a": 2})
        report = Report.model_validate_json(admin.report_json())
    (tmp_path / "incident.html").write_text(timeline.html_of(kept(server, MARKUP)[0]))
    (tmp_path / "experiment.html").write_text(present.html_of(report))

    paths = ["", "incidents", f"incidents/{incident.id}", f"robots/{MARKUP}", f"robots/{'x' * 128}"]
    paths += [
        "policies",
        "experiments",
        "silences",
        "confirm/rollback?name=a-vs-b",
        "robots/nobody",
    ]
    saved = [(tmp_path / f"{name}.html").as_uri() for name in ("incident", "experiment")]
    for url in [*(f"{server.url}/{path}" for path in paths), *saved]:
        page.goto(url)
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        for width, scheme in ((1280, "light"), (360, "dark")):
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(color_scheme=scheme)
            found = Axe().run(page)
            assert found.violations_count == 0, f"{url} at {width}: {found.generate_report()}"
            assert page.evaluate("document.documentElement.scrollWidth") <= width, url
        assert page.locator("img").count() == 0 and page.title() != "1"


def test_a_page_updates_in_place_and_keeps_the_focus_and_what_was_typed(serve, arms, page):
    server = serve(*arms, config=PATIENT)
    server.act(robot_id="calm", episode_id="e")
    page.goto(server.url)
    page.get_by_label("Robot or policy").fill("half a wo")
    page.get_by_role("link", name="calm").focus()

    infeasible(server, "troubled")
    expect(page.locator("tbody th")).to_have_text(["troubled", "calm"])
    expect(page.get_by_role("link", name="calm")).to_be_focused()
    expect(page.get_by_label("Robot or policy")).to_have_value("half a wo")
    expect(page).to_have_title(re.compile(r"^\(1\) Fleet"))


def test_a_page_says_when_the_server_hangs_when_it_is_back_and_when_it_is_gone(serve, arms, page):
    server = serve(*arms)
    page.goto(server.url)
    banner = page.get_by_role("alert")
    server.process.send_signal(signal.SIGSTOP)
    try:
        expect(banner).to_contain_text("stale since")
    finally:
        server.process.send_signal(signal.SIGCONT)
    expect(banner).to_be_empty()
    server.kill()
    expect(banner).to_contain_text("The server is gone")
    expect(page.locator("#freshness")).to_have_text("Not updating")


def test_an_operator_goes_from_the_fleet_to_an_acknowledgement_by_keyboard_alone(serve, arms, page):
    def tab_to(text):
        for _ in range(40):
            page.keyboard.press("Tab")
            if text in page.evaluate(
                "(x => (x.labels?.[0] ?? x).innerText)(document.activeElement)"
            ):
                return
        pytest.fail(f"Tab never reaches {text}")

    server = serve(*arms, config=PATIENT)
    infeasible(server, "r")
    page.goto(server.url)
    tab_to("Heading into danger")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="What to do")).to_be_visible()
    page.wait_for_load_state()
    tab_to("Note")
    for text, key in (("On my way", "Tab"), ("Ada", "Enter")):
        page.keyboard.type(text)
        page.keyboard.press(key)
    expect(page.locator("#badges")).to_contain_text("acknowledged")
    assert (kept(server)[0].acknowledged_by, kept(server)[0].note) == ("Ada", "On my way")

    page.get_by_role("button", name="Mark as a false alarm").click()
    expect(page.locator("#record")).to_contain_text("Ada marked as a false alarm")
    page.get_by_text("Silence this robot").click()
    page.get_by_role("button", name="Silence", exact=True).click()
    expect(page.locator("#silences")).to_contain_text("infeasible on r")


def test_the_plots_share_a_cursor_and_a_zoom_that_outlast_a_refresh(serve, tmp_path, page):
    server = serve(mirror_bundle(tmp_path / "a", episode_steps=500), config=PATIENT)
    for step in range(101):
        server.act(9 if step >= 56 else 0, x=step, robot_id="r", episode_id="e", cost_limit=1e6)
    server.end(robot_id="r", episode_id="e")
    page.goto(f"{server.url}/incidents/{kept(server)[0].id}")
    signal_x = page.locator(".signal", has_text="observation[0]")
    signal_v = page.locator(".signal", has_text="observation[1]")
    axis = page.locator(".timeline .axis span")

    page.get_by_role("slider").press("ArrowLeft")
    expect(signal_x.locator(".value")).to_have_text("59")
    signal_v.scroll_into_view_if_needed()
    box = signal_v.locator("svg").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 20.5 / 101, box["y"] + 10)
    expect(signal_x.locator(".value")).to_have_text("20")
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 40.5 / 101, box["y"] + 10)
    page.mouse.up()
    expect(axis).to_have_text(["20", "25", "30", "35", "40"])
    expect(signal_x.locator(".top")).to_have_text("40")

    with AdminClient(server.address) as admin:
        admin.acknowledge(kept(server)[0].id)
    expect(page.locator("#badges")).to_contain_text("acknowledged")
    views = page.locator(".signal svg").evaluate_all("all => all.map(x => x.viewBox.baseVal.x)")
    assert set(views) == {19.5}
    page.get_by_role("button", name="All").press("Enter")
    expect(axis.last).to_have_text("100")


def test_times_are_shown_and_filtered_in_the_readers_own_zone(serve, arms, page):
    server = serve(*arms, config=PATIENT)
    infeasible(server, "r")
    page.goto(f"{server.url}/incidents")
    expect(page.locator("time").first).to_contain_text("+5:30")
    page.get_by_label("To (your time)").fill("2020-01-01T06:00")
    page.get_by_role("button", name="Filter").click()
    expect(page).to_have_url(f"{server.url}/incidents?until=2020-01-01T00%3A30Z")
    expect(page.get_by_text("No incident matches")).to_be_visible()
    expect(page.get_by_label("To (your time)")).to_have_value("2020-01-01T06:00")


def test_an_experiment_is_run_and_a_robot_retired_each_after_a_confirmation(serve, arms, page):
    server = serve(*arms, config="silent_seconds = 0.3")

    def confirm(button, shown):
        page.get_by_role("button", name=button).click()
        expect(page.locator("main")).to_contain_text(shown)
        page.get_by_label("Your name").fill("Ada")
        page.get_by_role("button", name="Confirm").click()
        expect(page.get_by_role("heading", name="Who did what")).to_be_visible()

    page.goto(f"{server.url}/experiments")
    page.get_by_label("Name").fill("first")
    confirm("Start", "a, the control: 50.0%")
    page.get_by_label("Weight of b").fill("150")
    confirm("Change the shares", "a 25%, b 75%")
    page.get_by_role("button", name="Promote").click()
    page.get_by_role("link", name="Cancel").click()
    confirm("Promote", "first is promoted")
    assert server.act().policy == "b"
    confirm("Roll back", "first is rolled back")
    assert server.act().policy == "a"
    with AdminClient(server.address) as admin:
        changes = json.loads(admin.report_json())["experiment"]["changes"]
    assert [each["operator"] for each in changes] == ["Ada"] * 4

    server.act(robot_id="r", episode_id="e")
    eventually(lambda: states(server) == {"r": "missing"})
    page.goto(f"{server.url}/robots/r")
    page.get_by_role("link", name="Retire it").click()
    page.get_by_role("button", name="Confirm").click()
    expect(page.locator("#state")).to_contain_text("retired")
    assert states(server) == {}
