import os
import re
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Similarity, Volume
from earmark._report import painter

from support.campaigns import TINY, tiny

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
ATTACK = "<script>document.title='run'</script> $x^$"

PROBE = """<iframe src="report.html"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document;
  const drawn = [...page.images].filter(image => image.naturalWidth > 0);
  document.querySelector("pre").textContent = [
    "title " + page.title,
    "scripts " + page.scripts.length,
    "drawn " + drawn.length + " of " + page.images.length,
    page.body.innerText,
  ].join("\\n");
};
</script>"""


@pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
def test_in_a_browser_labels_are_text_and_pictures_load(tmp_path):
    frame = TINY.with_columns(pl.col("zip").replace("01234", ATTACK))
    rules = {
        "volume": [Volume(name=ATTACK, per="zip", max=1)],
        "similarity": [Similarity(between="zip")],
    }
    earmark.solve(tiny(frame, **rules), out=tmp_path)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    done = subprocess.run(
        [*command, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    seen = re.search("<pre>(.*)</pre>", done.stdout, re.DOTALL)[1]
    assert seen.startswith("title Earmark report\nscripts 0\ndrawn 2 of 2\n")
    assert "&lt;script&gt;document.title='run'&lt;/script&gt; $x^$ binds" in seen


def test_thousands_of_segments_make_a_small_self_contained_page(tmp_path):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(
        {
            "a": rng.normal(size=60_000),
            "b": rng.normal(size=60_000),
            "zip": np.arange(60_000) % 3000,
        }
    )
    rules = {
        "volume": [Volume(per=["zip", "action"], max=8)],
        "similarity": [Similarity(between="zip", per="action", gap=0.2)],
    }
    result = earmark.solve(
        Campaign(customers=frame, actions=["a", "b"], maximize="{action}", **rules), out=tmp_path
    )
    page = (tmp_path / "report.html").read_text()
    assert result.keeps_rules and len(page) < 1_000_000
    assert "of 3,000 segments" in page and not re.search("https?://", page)


def test_an_infeasible_report_and_the_notebook_view(tmp_path):
    result = earmark.solve(tiny(volume=[Volume(name="<b>floor", min=9)]), out=tmp_path)
    for page in ((tmp_path / "report.html").read_text(), result._repr_html_()):
        assert "Lower the min of <b>&lt;b&gt;floor</b> for actions from 9 to 6." in page


def test_optional_rules_are_reported_and_do_not_break_the_list():
    rules = [
        Volume(name="soft", max=1, penalty=2.75),
        Volume(name="watch", max=1, report_only=True),
    ]
    result = earmark.solve(tiny(volume=rules))
    assert result.keeps_rules and result.objective == 1500.5 + 5 + 3 - 2 * 2.75
    assert result.rules["value", "slack", "shadow_price"].to_numpy() == pytest.approx(
        np.array([(3, -2, 2.75), (3, -2, 0)])
    )
    assert [miss["rule"] for miss in result.summary["assignment"]["missed_rules"]] == [
        "soft",
        "watch",
    ]


def test_the_helper_draws_what_this_process_would_and_its_loss_costs_nothing():
    orders = [
        painter.Order("mix_picture", ([name], np.full((1, 2), 0.4))) for name in ("north", "south")
    ]
    expected = [painter.draw(order) for order in orders]
    with painter.helper():
        (helper,) = painter._helpers
        assert helper.order(orders[0]).result() == expected[0]
        helper._process.kill()
        assert painter.draw(orders[1]) == expected[1]
    assert helper._process.returncode is not None and not painter._helpers
