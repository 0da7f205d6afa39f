"""The page in a real Chromium."""

import base64
import os
import re
import shutil
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright

from bjq_py import QLearner, RestrictedMean, evaluate
from bjq_py.report import write_report

from helpers.samples import one_stage, one_stage_frame

ARMS = ["<script>alert(1)</script>", r"_$\frac$ 剂", "=cmd|calc", "W" * 60]
COVARIATE = "$x_$ {{7*7}} <img src=x onerror=alert(1)>"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
CUT_OFF = """() => [...document.body.querySelectorAll('*')].filter(each => {
    const box = each.getBoundingClientRect(), style = getComputedStyle(each);
    const spills = style.display != 'inline' && each.scrollWidth > each.clientWidth + 1;
    return box.width && (box.left < 0 || box.right > innerWidth + 0.5 || spills);
}).map(each => each.outerHTML.slice(0, 120))"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    frame = one_stage_frame(600).rename(columns={"x": COVARIATE})
    frame["arm"] = [ARMS[2 * (arm == "B") + row % 2] for row, arm in frame["arm"].items()]
    trial = one_stage(frame, [COVARIATE, "site"])
    learner = QLearner(objective=RestrictedMean(12))
    result = evaluate(learner, trial, propensity="logistic", folds=2, random_state=0)
    write_report(
        path := tmp_path_factory.mktemp("page") / "r.html",
        learner.fit(trial),
        trial,
        result,
        title="</title><b>title",
        notes=["<b>note"],
        time_unit="<i>",
        tables_and_figures=True,
    )
    return path


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.getenv("BJQ_REQUIRE_BROWSER") else pytest.skip)("No chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.mark.parametrize(("width", "media"), [(375, "screen"), (1200, "screen"), (673, "print")])
@pytest.mark.slow
def test_no_error_no_request_and_nothing_cut_off(browser, path, width, media):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    events = []
    for name in ("console", "pageerror", "dialog"):
        page.on(name, lambda event: events.append(str(event)))
    page.on("request", lambda request: events.append(request.url[:200]))
    page.emulate_media(media=media)
    page.goto(path.as_uri())
    assert not page.locator("#figure-q_values").is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert [each for each in events if not each.startswith("data:")] == [path.as_uri()]
    assert page.evaluate(CUT_OFF) == []
    assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
    assert page.locator("script, i, img[src=x], h1 b, li b").count() == 0
    text = page.inner_text("body")
    assert all(each in text for each in [*ARMS, COVARIATE, "</title><b>title", "<b>note"])


def test_users_text_is_text_in_the_figures_and_no_formula_in_the_tables(path):
    pictures = re.findall('base64,([^"]+)', path.read_text(encoding="utf-8"))
    drawn = "".join(
        "".join(ElementTree.fromstring(base64.b64decode(p)).itertext()) for p in pictures
    )
    assert ARMS[1] in drawn
    assert "$x_$ {{7*7}}" in drawn
    tables = "".join(each.read_text("utf-8-sig") for each in (path.parent / "tables").iterdir())
    assert "'=cmd" in tables
    assert not re.search('(^|,)"?=cmd', tables, re.M)
