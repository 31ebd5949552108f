"""The HTML report, and users' labels in everything that is exported."""

import base64
import csv
import io
from html.parser import HTMLParser

import pytest
from support import exact, factor_frame, wide_panel

import bayes_psc
import freq_psc

SCRIPT, FORMULA, DOLLARS = "<script>alert(1)</script>", "=SUM(A1)", r"$\nope$ 50% & more"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def labelled():
    frame = factor_frame().rename(columns={"y": SCRIPT, "w1": FORMULA, "w2": DOLLARS})
    panel = wide_panel(frame, treated=SCRIPT, donors=[FORMULA, DOLLARS], outcome=DOLLARS)
    return exact(panel, seed=4321)


def test_the_report_is_complete_and_self_contained(labelled, tmp_path):
    page = Page(bayes_psc.report(labelled, tmp_path / "page.html", progressbar=False))
    assert not page.tags & {"script", "link", "iframe"}
    assert len(page.links) == 15
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    for words in (SCRIPT, DOLLARS, f"{labelled.att:.4g}", "excludes zero", "agrees with GMM"):
        assert words in page.text
    for words in ("Specification curve", "proxy strength", "4321", "nutpie"):
        assert words in page.text


def test_exported_labels_stay_text(labelled):
    result = freq_psc.placebo_in_space(labelled.gmm, progressbar=False)
    cells = [cell for row in csv.reader(io.StringIO(result.to_csv())) for cell in row]
    assert f"'{FORMULA}" in cells
    assert not any(cell.startswith("=") for cell in cells)
    assert r"\$\textbackslash{}nope\$ 50\% \& more" in result.to_latex()
    assert "<script>" not in labelled._repr_html_()
