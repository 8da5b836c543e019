"""The report as a real browser lays it out."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), ""
)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
# The report allows no script, so a page around it does the looking.
PROBE = """<!doctype html><meta charset="utf-8">
<iframe src="report.html" width="1200" height="900"></iframe>
<iframe src="report.html" width="390" height="660"></iframe>
<pre></pre><script>
onload = () => {
  const pages = [frames[0].document, frames[1].document];
  const all = (selector) => pages.flatMap((page) => [...page.querySelectorAll(selector)]);
  all("details").forEach((details) => { details.open = true; });
  const outside = (element) => {
    const a = element.getBoundingClientRect(), b = element.closest("svg").getBoundingClientRect();
    return Math.max(b.left - a.left, a.right - b.right, b.top - a.top, a.bottom - b.bottom) > 3;
  };
  document.querySelector("pre").textContent = JSON.stringify({
    first_screen: [...pages[1].querySelectorAll("#findings strong, #findings p")]
      .filter((e) => e.getBoundingClientRect().bottom < 660).map((e) => e.innerText),
    text: pages[1].body.innerText,
    charts: all("svg").filter((svg) => svg.querySelector("path[fill], image")).length,
    broken: all("svg path").filter((path) => !path.getBBox().x).length,
    cut_off: all("svg text").filter((e) => e.textContent && outside(e)).map((e) => e.textContent),
    injected: all("script, img, b").length,
    links: all("[src], [href]").map((e) => e.getAttribute("src") || e.getAttribute("href")),
    requests: frames[0].performance.getEntriesByType("resource").map((entry) => entry.name),
    overflow: Math.max(...all("html").map((html) => html.scrollWidth - html.clientWidth)),
  });
};
</script>"""

pytestmark = pytest.mark.skipif(not BROWSER, reason="there is no Chromium on the PATH")


def look_at(results, folder):
    shutil.copy(Path(results.path, "report.html"), folder)
    (folder / "probe.html").write_text(PROBE, "utf-8")
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags = [*FLAGS.split(), *as_root, f"--user-data-dir={folder / 'profile'}"]
    arguments = [BROWSER, *flags, (folder / "probe.html").as_uri()]
    done = subprocess.run(arguments, capture_output=True, encoding="utf-8", timeout=120, check=True)
    return json.loads(html.unescape(re.search("<pre>(.*)</pre>", done.stdout, re.S)[1]))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("randomised", "than under arm 0"),
        ("awkward", "mean <i>y between arm “$x$” and arm “<b>”"),
    ],
)
def test_the_page_stands_alone_and_a_phone_shows_the_answer_first(name, words, request, tmp_path):
    results = request.getfixturevalue(name)
    seen = look_at(results, tmp_path)
    assert words in " ".join(seen["first_screen"])
    assert all(warning in seen["text"] for warning in results.warnings)
    assert seen["charts"] >= 2 * 10
    assert "Nothing to show" not in seen["text"]
    assert (seen["broken"], seen["injected"], seen["overflow"]) == (0, 0, 0)
    assert seen["cut_off"] == seen["requests"] == []
    assert all(link.startswith("data:") for link in seen["links"])
