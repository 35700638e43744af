import os
import re
import shutil
import subprocess

import pytest

import coupledsens as cs
from tests.helpers import quietly

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@pytest.fixture(scope="module")
def hostile():
    reactions = [
        {"equation": "-> X", "propensity": "`=1+1` * `<script>` * `$\u03b1_{$`"},
        {"equation": "X ->", "rate_constant": 1},
    ]
    model = cs.Model(
        name="<script>alert(1)</script>",
        parameters={"=1+1": 5, "<script>": 2, "$\u03b1_{$": 1},
        species={"X": 0},
        reactions=reactions,
    )
    return cs.sensitivity(model, "final(X)", "all", t_end=2, coupler="cfd", replicates=200, seed=1)


@quietly
def test_users_text_stays_text(hostile, tmp_path):
    for page in (hostile.to_html(), hostile._repr_html_()):
        assert "<script" not in page and "&lt;script&gt;" in page
    hostile.to_csv(tmp_path / "r.csv")
    assert ",'=1+1," in (tmp_path / "r.csv").read_text()


def test_the_page_is_complete_and_self_contained(hostile):
    page = hostile.to_html()
    titles = [
        "matter most",
        "Estimates by",
        "coupling saves",
        "against step",
        "path length",
        "coupled pair",
        "quotients",
        "The model",
        "reproduce",
    ]
    assert all(title in page for title in titles)
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)"', page))


def test_the_answer_and_its_picture_come_first_and_the_steps_are_folded_away(hostile):
    page = hostile.to_html()
    places = [page.index(mark) for mark in ('class="answer"', "<img", "<table", "<h2>Methods")]
    assert places == sorted(places)
    in_view = re.sub(r"<details>.*?</details>", "", page, flags=re.DOTALL)
    assert "<th>effect</th>" in in_view and "<th>step</th>" in page and "<th>step</th>" not in in_view


def test_a_scan_opens_with_its_extremes():
    result = cs.scan("birth-death", "final(X)", {"birth": "5:15:21"}, t_end=5, replicates=50, seed=1)
    page = result.to_html()
    assert re.search(r"The mean of final\(X\) ranges from .* at birth = 5 to .* at birth = 15", page)
    assert "<table" not in re.sub(r"<details>.*?</details>", "", page, flags=re.DOTALL)


def test_a_run_that_records_no_path_still_has_a_picture():
    assert "<img" in cs.simulate("birth-death", t_end=5, record=0, seed=1).to_html()


def test_the_fitted_orders_are_those_of_theory(hostile):
    orders = hostile.sweeps()["order"].set_index("coupling").order
    assert orders["independent"] == pytest.approx(-2, abs=0.15) and orders["cfd"] == pytest.approx(-1, abs=0.25)


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")])
def test_figures_can_be_saved(suffix, mark, tmp_path):
    result = cs.simulate("morris-lecar", t_end=1000, replicates=3, seed=1)
    for kind in ("traces", "phase_plane", "intervals"):
        figure = result.plot(kind)
        figure.savefig(tmp_path / f"figure.{suffix}")
        assert mark in (tmp_path / f"figure.{suffix}").read_bytes()[:400]
        assert all(axes.get_xlabel().endswith(("(ms)", "(mV)")) and axes.get_ylabel() for axes in figure.axes)


@pytest.mark.skipif(not BROWSER, reason="no Chromium on the PATH")
def test_in_a_browser_every_image_loads_and_a_phone_needs_no_sideways_scrolling(hostile, tmp_path):
    hostile.to_html(tmp_path / "report.html")
    (tmp_path / "frame.html").write_text("""<iframe src="report.html" width="360" onload="
        const page = this.contentDocument, root = page.documentElement;
        document.title = [page.images.length > 5, [...page.images].every(image => image.naturalWidth > 0),
                          root.scrollWidth <= root.clientWidth, page.scripts.length];
        this.width = 1200;
        const box = page.querySelector('.main').parentElement;
        document.title += ',' + (box.scrollWidth <= box.clientWidth)"></iframe>""")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    flags += " --allow-file-access-from-files --dump-dom" + " --no-sandbox" * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path}/profile", (tmp_path / "frame.html").as_uri()]
    assert (
        "<title>true,true,true,0,true</title>"
        in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    )
