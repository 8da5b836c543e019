import base64
import io
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image
from matplotlib.figure import Figure

import dcf
from dcf import plots
from dcf.report import variation
from dcf.report.svg import layout
from dcf.report.view import View
from dcf.store.datasets import StoredRows
from tests import loop

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:dcf.report")


def page_of(results):
    return Path(results.path, "report.html").read_text("utf-8")


def figure(page, title):
    return re.search(rf"<h3>{title}</h3>(.*?)</figure>", page, re.S)[1]


def trial(units=20, times=12, arms=2, scale=1.0, offset=0.0, **coords):
    outcome, treatment = loop.random_trial(0, units, times, arms, 0.1 * (min(units, times) > 1))
    return loop.as_dataset(offset + scale * outcome, treatment).assign_coords(coords)


def with_unseen_arm():
    data = trial(arms=3)
    return data.assign(outcome=data.outcome.where(data.treatment != 0))


EXTREMES = {
    "one unit": lambda: (trial(units=1), {}),
    "one time": lambda: (trial(times=1), {}),
    "one arm": lambda: (trial(arms=1), {}),
    "unseen control": lambda: (with_unseen_arm(), {}),
    "constant": lambda: (trial(scale=0, offset=1e9), {"eta": 0}),
    "offset": lambda: (trial(offset=1e6, time=[f"week {n}" for n in range(12)]), {"eta": np.inf}),
    "context": lambda: (trial().assign(context=trial(arms=3).treatment), {"method": "factor"}),
    "16 sequences": lambda: (trial(units=8, arms=4), {"spillover": 2, "eta": 1}),
    "long": lambda: (trial(units=3, times=2000), {"eta": np.inf}),
}


@pytest.mark.parametrize("case", EXTREMES)
def test_every_mark_is_in_view_on_extreme_trials(case, tmp_path):
    data, options = EXTREMES[case]()
    results = dcf.run(data, tmp_path, quiet=True, **options)
    page = page_of(results)
    assert len(page) < 1e6
    assert not re.search(r"\bnan\b", page)
    charts = re.findall(r'<svg viewBox="0 0 (\d+) (\d+)"(.*?)</svg>', page, re.S)
    assert charts
    for width, height, content in charts:
        for path in re.findall(r'<path class="(?!grid|axis).*? d="(.*?)"', content):
            points = np.array(re.sub("M|h0", " ", path).split(), float).reshape(-1, 2)
            assert ((points >= 0) & (points <= [int(width), int(height)])).all()
    for name in ("trend", "heat_map", "cell_effects"):
        assert getattr(plots, name)(results, Figure().subplots()).get_title()


def test_a_point_lies_where_its_axis_says(randomised):
    chart = figure(page_of(randomised), "Effect in each group")
    ticks = re.findall(r'd="M([\d.]+) \d+v4"/><text[^>]*>(.*?)<', chart)
    slope, start = np.polyfit(*np.array(ticks, float).T, 1)
    x = float(re.search(r'class="dots".*? d="M([\d.]+)', chart)[1])
    assert start + slope * x == pytest.approx(randomised.population.effect[1].item(), abs=1e-3)


def test_years_are_written_as_years(prop99):
    assert ">1990<" in figure(page_of(prop99), "Assignment over time")


def test_charts_suit_the_design_and_draw_no_noise(randomised, rollout, awkward):
    def unfolded(results):
        return re.findall("<figure>\n<h3>(.*?)</h3>", page_of(results).split("<details")[0])

    assert unfolded(randomised) == [
        "Effect over time",
        "The effect so far",
        "Effect in each group",
        "What changes the effect",
        "Effect by unit, less noise",
    ]
    assert unfolded(rollout) == ["Effect since the switch"]
    assert not re.search("Effect by unit|Cell by cell", page_of(awkward))
    assert "Cell by cell" in page_of(randomised)


def test_a_released_folder_gets_todays_page(released, command):
    assert command("report", released.path)[0] == 0
    assert f"<strong>{released.table().estimate[0]:+.3f}</strong>" in page_of(released)


def test_the_heat_map_is_red_where_the_effect_is_positive(awkward):
    chart = layout(variation.heat_map(View(awkward), 2), with_legend=False)
    encoded = chart["image"]["url"].split(",")[1]
    pixels = image.imread(io.BytesIO(base64.b64decode(encoded)))[::-1]
    effects = awkward.effects.effect.sel(arm="=A1").compute()
    effects = effects.sortby(effects.mean("time")).values
    clear = np.abs(effects) > 0.1
    assert (np.sign(pixels[..., 0] - pixels[..., 2]) == np.sign(effects))[clear].all()
    assert np.isnan(effects).any()
    assert (np.round(255 * pixels[np.isnan(effects), :3]) == [0xD9, 0xDC, 0xE1]).all()


def test_the_command_rebuilds_the_page_from_a_sample(
    randomised, command, tmp_path, monkeypatch, no_dask
):
    folder = shutil.copytree(randomised.path, tmp_path / Path(randomised.path).name)
    (folder / "report.html").unlink()
    read, units = StoredRows.read, set()

    def watched(rows):
        units.update(range(rows.start, rows.stop))
        return read(rows)

    monkeypatch.setattr(StoredRows, "read", watched)
    with no_dask():
        assert command("report", folder)[0] == 0
    assert (folder / "report.html").read_text("utf-8") == page_of(randomised)
    assert (len(units), min(units), max(units)) == (512, 0, 699)
    assert command("report", tmp_path)[0] == 2


def test_the_page_needs_no_matplotlib(randomised):
    code = (
        "import sys, dcf, dcf.report.page as page;"
        "page.write_report(dcf.open_results(sys.argv[1])); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, randomised.path], text=True)
    assert "jinja2" in loaded.split()
    assert "matplotlib" not in loaded.split()
