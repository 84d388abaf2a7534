"""The report, read in a real browser and compared with the log."""

import base64
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from report_support import QUIET, short
from support import qdpd as command

import qdpd
from qdpd.agent.plugins.loading import Plugins
from qdpd.analysis.figures.style import PANEL_WIDTH, SMALL
from qdpd.analysis.report import page as report_page
from qdpd.analysis.report.page import write_report

webdriver = pytest.importorskip("selenium.webdriver")
Keys = webdriver.Keys
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

NAMES = [
    "</script><script>throw 1</script>",
    "<img src=x onerror=alert(1)>",
    r"$\nonsense{$",
    "_a & b",
    "{{ 7*7 }}",
    "電",
]
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
SLIDE = """
const [run, stop] = [document.querySelectorAll("article")[arguments[0]], arguments[1]];
const slider = run.querySelector("input");
slider.value = stop < 0 ? Number(slider.max) + 1 + stop : stop;
slider.dispatchEvent(new Event("input"));
const texts = (row, name) => [...row.querySelectorAll(name)].map((each) => each.textContent);
const rows = [...run.querySelectorAll(".rounds tbody tr")].map((row) => ({
  cells: texts(row, "td"), bits: texts(row, ".bits"), codes: texts(row, ".code"), state: texts(row, ".state")[0],
}));
return [Number(run.querySelector("output strong").textContent.replace(/\\D/g, "")), rows];
"""
OUT_OF_VIEW = """
const width = document.documentElement.clientWidth;
const cut = (each) => each.getBoundingClientRect().right > width || each.scrollWidth > each.clientWidth + 1;
const shown = document.querySelectorAll("html, .scroll, figure, .rounds :is(table, td, th, .bits)");
return [...shown].filter((each) => each.checkVisibility() && cut(each)).map((each) => each.outerHTML.slice(0, 80));
"""
WRAPPED_NUMBERS = r"""
const walker = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT);
const [range, wrapped] = [document.createRange(), []];
let seen = 0;
while (walker.nextNode()) {
  const text = walker.currentNode;
  if (!text.parentElement.checkVisibility() || text.parentElement.closest(".bits, code")) continue;
  for (const found of text.data.matchAll(/\d[\d,.]*\d(e[-+]\d+)?|\de[-+]\d+/g)) {
    range.setStart(text, found.index);
    range.setEnd(text, found.index + found[0].length);
    const boxes = [...range.getClientRects()];
    const cell = text.parentElement.closest("td, main").getBoundingClientRect();
    if (boxes.some((box) => box.top !== boxes[0].top || box.right > cell.right + 1)) wrapped.push(found[0]);
    seen += 1;
  }
}
return [seen, wrapped];
"""
CLIPPED = """
const [slider, counts] = [document.querySelector("[type=range]"), []];
for (let stop = 0; stop < Number(slider.max); stop++) {
  slider.value = stop;
  slider.dispatchEvent(new Event("input"));
  const rows = [...document.querySelectorAll(".rounds tbody tr")];
  const marks = (bar) => bar.querySelectorAll(".clipped").length;
  counts.push(rows.map((row) => [...row.querySelectorAll(".range")].map(marks)));
}
return counts;
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("needs chromedriver on PATH")
    options = webdriver.ChromeOptions()
    for flag in (*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


def visit(browser, page):
    address = Path(page).resolve().as_uri()
    browser.get(address)
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    asked = {each["request"]["url"] for each in requests if each["documentURL"] == address}
    assert {url for url in asked if not url.startswith("data:")} == {address}
    assert browser.execute_script("return [...document.images].every((image) => image.naturalWidth > 0)")
    return browser.execute_script("return [...document.querySelectorAll('article')].map((run) => run.textContent)")


def check_slider(browser, place, run):
    """At three stops, the bits are the log's and the states are the trace's. The slider's end is the run's."""
    assert browser.execute_script(SLIDE, place, -1)[0] == run.rounds
    for stop in (0, 3, -2):
        k, rows = browser.execute_script(SLIDE, place, stop)
        frames = list(run.frames(rounds=range(k, k + 1)))
        assert [bits for row in rows for bits in row["bits"]] == [frame.bits for frame in frames] != []
        assert [float(row["state"]) for row in rows] == pytest.approx(run.trace.x[k, :, 0], rel=1e-8)
    assert browser.get_log("browser") == []
    return rows, frames


@pytest.mark.slow
def test_page_of_a_run_shows_the_log_and_keeps_names_as_text(browser):
    run = qdpd.run("dispatch", network={"topology": nx.cycle_graph(NAMES)}, out="run")
    assert str(Path("run", "report.html")) in command("report", "run").stdout
    (text,) = visit(browser, "run/report.html")
    rows, frames = check_slider(browser, 0, run)
    assert [list(map(int, row["codes"])) for row in rows] == [frame.codes for frame in frames]
    assert all(name in text for name in NAMES)
    assert "767.6021" in text
    assert f"{8 * run.traffic.wire_bytes_total / (12 * run.rounds):.4g} bits per link on the wire" in text

    k, rows = browser.execute_script(SLIDE, 0, 5)
    (before,), (now,) = (run.frames(agent=2, rounds=range(at, at + 1)) for at in (k - 1, k))
    centre, reach = map(float, rows[1]["cells"][2].split(" ± "))
    assert centre == pytest.approx(before.decoded[0], rel=1e-5)
    assert reach == pytest.approx(1.5 * now.step[0], rel=1e-2)
    for name in ("states", "error", "codes", "code-shares", "range", "ledger", "graph", "bandwidth"):
        assert Path(f"run/report-figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert Path(f"run/report-figures/{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_page_of_several_odd_runs(browser):
    Path("quiet.py").write_text(QUIET)
    rows = np.random.default_rng(0).normal(size=(20, 3))
    table = {"<b>u</b>": 10 * rows[:, 0], "v": rows[:, 1], "y": 30 * rows[:, 0] - rows[:, 1] + 5}
    alone = {"network": {"topology": "path", "agents": 1}, "problem": {"cost": "least-squares", "data": table}}
    runs = [
        short("dispatch", "diverged", 400, algorithm={"gain": 500}, quantizer={"range": "none"}),
        short(None, "alone", 200, algorithm={"name": "nids"}, **alone),
        short("dispatch", "crashed", algorithm={"name": "alternating-admm"}, quantizer={"levels": 3}),
        short("dispatch", "quiet", quantizer={"range": "quiet.py:Quiet"}),
        short("dispatch", "failed", problem={"cost": lambda agent, **rows: 1 / 0}),
    ]
    Path("crashed/summary.json").unlink()
    Path("loaded").unlink()
    command("report", *(run.folder for run in runs), "--out", "page")
    assert not Path("loaded").exists()

    texts = visit(browser, "page/report.html")
    badges = browser.execute_script("return [...document.querySelectorAll('.status')].map((each) => each.textContent)")
    assert badges == ["diverged", runs[1].status.replace("-", " "), "interrupted", "round limit", "failed"]
    for place, run in enumerate(runs[:4]):
        check_slider(browser, place, run)
    assert "<b>u</b>3" in texts[1] and "(intercept)5" in texts[1]
    assert "by formula" in texts[2] and "--plugin quiet.py" in texts[3] and "ZeroDivisionError" in texts[4]
    browser.execute_script("document.querySelectorAll('nav button')[2].click()")
    assert [article.is_displayed() for article in browser.find_elements("tag name", "article")].index(True) == 2


def texts(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map((e) => e.innerText)", selector
    )


def report(browser, *runs):
    return visit(browser, write_report([run.folder for run in runs], Path("page"), Plugins()).page)


def type_round(browser, text):
    """The heading, the notice and the bits that the page then shows."""
    box = browser.find_element("css selector", ".go input")
    box.clear()
    box.send_keys(text)
    return texts(browser, "output")[0], texts(browser, ".missing")[0], texts(browser, ".bits")


def bits_of(run, k):
    return [frame.bits for frame in run.frames(rounds=range(k, k + 1))]


def follow(advice):
    """The bits that the command in a notice prints."""
    words = shlex.split(re.search(r"^qdpd (.*)$", advice, re.MULTILINE)[1])
    return [json.loads(line)["bits"] for line in command(*words, cwd="page").stdout.splitlines()]


def regression(columns, out, **tables):
    rows = np.random.default_rng(0).normal(size=(30, columns + 1)) * np.arange(2, columns + 3) + 7
    data = {f"column {index}": values for index, values in enumerate(rows.T)}
    problem = {"cost": "least-squares", "data": data, "l2": 0.1}
    return short(None, out, 12, network={"topology": "ring", "agents": 3}, problem=problem, **tables)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["paper", "float64", "comparison"])
def test_nothing_is_cut_and_figures_are_legible_at_any_width_and_on_paper(browser, kind):
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext on PATH")
    runs = {
        "paper": lambda: [short("paper", "run")],
        "float64": lambda: [regression(8, "run", quantizer={"range": "none"})],
        "comparison": lambda: [regression(30, "long" * 30 + end) for end in "ab"],
    }[kind]()
    report(browser, *runs)
    sent = type_round(browser, "7")[2][: len(bits_of(runs[0], 7))]
    assert sent == bits_of(runs[0], 7)
    try:
        for width in (1366, 683, 500):
            size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            assert browser.execute_script(OUT_OF_VIEW) == []
            images = "return [...document.images].filter((i) => i.width).map((i) => [i.width, i.naturalWidth])"
            for shown, pixels in browser.execute_script(images):
                assert pixels == 200 * PANEL_WIDTH and SMALL / 72 * shown / PANEL_WIDTH >= 10
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})

    a4 = browser.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})
    Path("page.pdf").write_bytes(base64.b64decode(a4["data"]))
    printed = "".join(subprocess.check_output(["pdftotext", "-raw", "page.pdf", "-"], text=True).split())
    assert all(f"{bits}{len(bits):,}bits" in printed for bits in sent) and runs[-1].digest in printed


@pytest.mark.slow
def test_any_round_can_be_typed_and_no_other_is_shown_in_its_place(browser, monkeypatch):
    monkeypatch.setattr(report_page, "_SLIDER_BYTES", 100_000)
    stop, method = {"rounds": 5000, "tolerance": 0}, {"name": "alternating-admm"}
    run = qdpd.run("dispatch", out="it's a run", engine="memory", stop=stop, algorithm=method)
    report(browser, run)
    data = json.loads(browser.find_element("css selector", ".rounds script").get_attribute("textContent"))
    stops, last_held = [stop[0] for stop in data["stops"]], data["bits"].count(";")
    assert type_round(browser, str(stops[9]))[1:] == ("", bits_of(run, stops[9]))

    only_bits = max(set(range(last_held + 1)) - set(stops))
    label, notice, bits = type_round(browser, f"{only_bits:,}")
    assert label == f"round {only_bits:,}" and "only the bits" in notice and bits == bits_of(run, only_bits)

    between = stops[-4] + 1
    assert between not in stops and stops[-2:] == [4999, 5000]
    label, notice, bits = type_round(browser, str(between))
    assert (label, bits) == (f"round {between:,}", []) and "does not hold" in notice
    assert follow(notice) == bits_of(run, between) != []
    browser.find_element("css selector", ".missing button").click()
    assert texts(browser, ".bits") == bits_of(run, stops[-4])

    slider = browser.find_element("css selector", "[type=range]")
    for key, nearest in ((Keys.LEFT, stops[-4]), (Keys.RIGHT, stops[-3]), (Keys.END + Keys.LEFT, 4999)):
        type_round(browser, str(between))
        slider.send_keys(key)
        assert texts(browser, "output strong") == [f"round {nearest:,}"]
        assert texts(browser, ".bits") == bits_of(run, nearest)
    slider.send_keys(Keys.RIGHT, Keys.RIGHT)
    assert texts(browser, "output")[0].startswith("round 5,000, relative error") and texts(browser, ".bits") == []
    assert list(map(float, texts(browser, "td.state"))) == pytest.approx(run.trace.x[-1, :, 0], rel=1e-8)

    for wrong in ("5001", "-1", "2.5", "1,2", "x"):
        label, notice, bits = type_round(browser, wrong)
        assert (label, bits) == ("", []) and "rounds 0 to 4,999" in notice
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_frames_too_long_to_hold_come_with_the_command_that_prints_them(browser):
    run = regression(40, "run", quantizer={"range": "none"})
    report(browser, run)
    _, notice, bits = type_round(browser, "3")
    assert bits == [whole[:4096] for whole in bits_of(run, 3)] and follow(notice) == bits_of(run, 3)
    assert texts(browser, ".sent small")[0].startswith("the first 4,096 of 5,248 bits")


@pytest.mark.slow
def test_large_numbers_have_an_exponent_and_a_doubt_stands_by_the_status(browser):
    run = short("dispatch", "run", problem={"start": 2e13}, quantizer={"levels": 2**50})
    path = Path("run/summary.json")
    words = {"status": "running", "message": "Roughly 20,000,000,000,000 rounds.", "doubt": "It is <b>wrong</b>."}
    path.write_text(json.dumps(json.loads(path.read_text()) | words))
    report(browser, run)
    assert texts(browser, "h1 > span") == ["running", "in doubt"] and texts(browser, "h1 + .doubt") == [words["doubt"]]
    browser.execute_script("document.querySelector('details').open = true")
    browser.execute_script("document.querySelectorAll('.bits').forEach((each) => each.remove())")
    text = texts(browser, "main")[0].replace(run.digest, "")
    assert "problem.start\t2e+13" in text and "Roughly 2e+13 rounds" in text and "Where it stands" in text
    assert re.findall(r"(?<![.\d])\d{10,}|\d(?:,\d{3}){3,}", text) == []


@pytest.mark.slow
def test_a_dispatch_shows_the_demand_and_each_generators_own_price(browser):
    names = [f"{'north ' * 40}{middle}{' unit' * 40}" for middle in ("ash", "elm", "oak")] + ["東京", "大阪", "京都"]
    run = short("dispatch", "run", 5, network={"topology": nx.cycle_graph(names)})
    report(browser, run)
    assert texts(browser, ".doubt, .doubted") == []
    (warning,) = texts(browser, ".columns .table:first-child .warning:has(+ .scroll)")
    assert "has not converged" in warning and f"relative error is {run.relative_error:.2g}" in warning
    made, lead = run.summary["dispatch"]["total_power"], texts(browser, ".lead")[0]
    assert f"make {made:.7g} in all, for a demand of 283.4 ({283.4 - made:.3g} too little)" in lead
    assert "acts on its own price" in lead
    rows = [line.split("\t") for line in texts(browser, ".columns .table:first-child tbody tr")]
    assert [float(row[1]) for row in rows] == pytest.approx(run.trace.x[-1, :, 0], rel=1e-7)
    for shown in ([row[0] for row in rows], texts(browser, "td.agent")):
        for number, (text, word) in enumerate(zip(shown, ["ash", "elm", "oak", *names[3:]], strict=True), 1):
            assert text.startswith(f"#{number} ") and word in text
    assert "max(1, ‖x*‖)" in texts(browser, ".headlines + .definition")[0]


@pytest.mark.slow
def test_a_row_of_the_model_holds_one_column_in_both_units(browser):
    run = regression(2, "run")
    report(browser, run)
    header, *rows = (line.split("\t") for line in texts(browser, ".columns .table:first-child tr"))
    assert "own units" in header[1] and header[2] == "x, standardized"
    model = run.summary["model"]
    assert [row[0] for row in rows] == ["(intercept)", "#1 column 0", "#2 column 1"]
    assert [float(row[1]) for row in rows] == pytest.approx([model["intercept"], *model["weights"]], rel=1e-7)
    assert [float(row[2]) for row in rows] == pytest.approx(np.roll(run.x, 1), rel=1e-7)
    assert "The agents' mean" not in texts(browser, "h3")


@pytest.mark.slow
def test_different_problems_are_warned_of_in_the_terminal_and_on_the_page(browser):
    short("dispatch", "usual")
    short("dispatch", "<i>more", problem={"demand": 300})
    warning = "<i>more differs from usual in problem.demand (300.0 against 283.4)."
    assert warning in command("report", "usual", "<i>more", "--out", "page").stderr
    visit(browser, "page/report.html")
    assert texts(browser, ".warning li") == [warning]
    assert texts(browser, "main")[0].partition("relative error")[2].startswith(" is max")


def cells(browser, title):
    """The rows of the table with this title, keyed by their first cells."""
    (table,) = (table for table in texts(browser, ".table") if table.startswith(title))
    rows = [line.split("\t") for line in table.splitlines() if "\t" in line]
    return {name: [float(cell.replace(",", "").rstrip("%")) for cell in rest] for name, *rest in rows[1:]}


@pytest.mark.slow
def test_a_sweeps_page_explains_itself_wraps_no_number_and_keeps_its_tab(browser):
    link = {"medium": "udp", "loss": 0.1}
    methods = {"algorithm.name": ["qdpd", "alternating-admm"]}
    qdpd.sweep("dispatch", vary=methods, link=link, repeats=2, accuracy=1e-2, stop={"rounds": 100}, out="sweep")
    visit(browser, write_report([Path("sweep")], None, Plugins()).page)
    opening = texts(browser, ".opening")[0]
    assert all(words in opening for words in ("economic dispatch", "QDPD", "ADMM", "UDP links", "10% packet loss"))
    explained = {"run", "rounds", *texts(browser, ".meanings dt")}
    assert set(texts(browser, "#comparison th")) == explained
    figures = texts(browser, "figure")
    assert len(figures) > 20 and len(texts(browser, "figcaption > strong")) == len(figures) == len(
        texts(browser, "img")
    )

    browser.find_elements("css selector", "nav button")[1].click()
    browser.refresh()
    assert [article.is_displayed() for article in browser.find_elements("tag name", "article")] == [False, True]
    assert texts(browser, "article:not([hidden]) th.range") == ["range of x"]

    browser.execute_script("document.querySelectorAll('details').forEach((details) => details.open = true)")
    try:
        for width in (*range(320, 960, 37), 500, 1024, 1366):
            size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            seen, wrapped = browser.execute_script(WRAPPED_NUMBERS)
            assert seen > 100 and wrapped == [], width
            assert width < 500 or browser.execute_script(OUT_OF_VIEW) == [], width
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert browser.get_log("browser") == []


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["paper", "dispatch"])
def test_the_slider_marks_each_code_that_the_log_has_as_clipped(browser, scenario):
    run = short(scenario, "run", 12)
    report(browser, run)
    marks, logged = np.array(browser.execute_script(CLIPPED)), np.zeros(run.trace.x[1:, :, 0].shape, int)
    for frame in run.frames():
        logged[frame.round, frame.agent - 1] += frame.clipped
    assert np.array_equal(marks.sum(axis=2), logged)
    if scenario == "paper":  # There λ has a frame of its own in round 0.
        assert marks[0, :, 1].tolist() == [frame.clipped for frame in run.frames(rounds=range(1)) if frame.exchange]
    assert marks[:, :, int(scenario == "paper")].any()


@pytest.mark.slow
def test_a_bus_says_so_and_its_ledger_agrees_with_the_headline(browser):
    run = short("dispatch", "run", 40, link={"medium": "serial", "rate": 4800, "loss": 0.1})
    report(browser, run)
    assert "a simulated serial bus at 4,800 bit/s with injected 10% packet loss" in texts(browser, ".opening")[0]
    wire = 3 * 6 * 40 + run.traffic.resent_bytes_total  # A packet has 3 bytes, and crosses the bus once.
    *parts, total = (row[0] for row in cells(browser, "All agents").values())
    assert sum(parts) == total == wire
    *_, in_all, bus = texts(browser, ".headlines div")
    assert f"{wire / 1000:.4g} kB on the wire" in in_all
    share = 10 * wire / run.summary["seconds"]["simulated"] / 4800
    assert f"{share:.0%} of 4,800 bit/s" in bus and f"{run.summary['late_rounds']} of 40 rounds were late" in bus
