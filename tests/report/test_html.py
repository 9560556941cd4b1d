"""The report, as a user meets it in a browser."""

import warnings

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers.browser import chromium, opened
from helpers.commands import spiseg
from helpers.surveys import write_survey

from gammapy_spiseg import (
    FieldResult,
    LightCurveSegmentationEstimator,
    point_source,
    simulate_dataset,
)
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.report.figures import plot_field
from gammapy_spiseg.report.html import write_report

HOSTILE = [
    "</script><script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "$\\frac{$ \u03b7",
]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """130 sources in two bands; the first three have hostile names and a bin for each exposure."""
    rng = np.random.default_rng(0)
    names = [*HOSTILE, *(f"IGR J{17000 + 7 * i}-{2000 + i}" for i in range(127))]
    places = np.column_stack([rng.uniform(55, 85, 130), rng.uniform(-38, -12, 130)])
    places[:3] = [(70, -25), (75, -22), (65, -28)]
    models = list(map(point_source, names, SkyCoord(*places.T, unit="deg")))
    fluxes = dict(zip(names, [0.2, 0.1, 0.05, *np.zeros(127)], strict=True))
    pointings = dither_pointings(models[0].position, 150)
    dataset = simulate_dataset(models, pointings, energy_edges=(25, 50, 100), fluxes=fluxes)
    estimator = LightCurveSegmentationEstimator(
        energy_edges=dataset.counts.geom.axes["energy"].edges,
        binning={"default": "constant", "background": "constant", names[0]: "exposure"},
        change_points={names[1]: [pointings["tstart"][70] + 51544]},
        systematic=0,
        effort=0,  # the page is tested, not the chain
    )
    field = estimator.run_field(dataset.select(exclude=[pointings["id"][3]]))
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(field, path, title=HOSTILE[0], files={names[0]: ["a b+.fits"] * 2})
    return field, path


def column(page, number):
    return page.locator(f"#summary tbody tr:visible td:nth-child({number})").all_inner_texts()


def test_130_sources_stay_small(crowded):
    field, path = crowded
    assert len(field) == 130
    assert path.stat().st_size < 2e6


def test_names_stay_text_and_every_link_leads_somewhere(browser, crowded):
    field, path = crowded
    with opened(browser, path) as page:
        assert page.locator("h1").inner_text() == page.title() == HOSTILE[0]
        assert sorted(column(page, 1)) == sorted(field.names)
        links = page.eval_on_selector_all("a", "all => all.map(a => a.getAttribute('href'))")
        ids = page.eval_on_selector_all("[id]", "all => all.map(node => '#' + node.id)")
        assert len(set(ids)) == len(ids)
        assert set(links) - set(ids) == {"a%20b%2B.fits"}
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert "excluded: 1" in page.locator("main").inner_text()


def test_filter_sort_and_band(browser, crowded):
    field, path = crowded
    with opened(browser, path) as page:
        page.select_option("#band", "1")
        page.click("#summary th:has-text('Mean flux') button")
        expected = np.sort(field.summary()["flux"].data[1::2])[::-1]
        np.testing.assert_allclose(np.array(column(page, 7), float), expected, rtol=1e-3)
        page.click("#summary th:has-text('Mean flux') button")
        np.testing.assert_allclose(np.array(column(page, 7), float), expected[::-1], rtol=1e-3)
        page.fill("#filter", "igrj17007")
        assert column(page, 1) == ["IGR J17007-2001"]
        assert page.locator("section[id^=curve]:visible").count() == 1
        page.click("#summary a:visible")
        assert "50-100 keV" in page.locator(":target").inner_text()


def test_every_bin_is_drawn_inside_its_plot(browser, crowded):
    """Most of these curves are one bin, and about half of those are negative."""
    field, path = crowded
    assert (field.summary()["flux"] < 0).sum() > 50
    inside = """plots => plots.map(plot => {
        const [area, level] = ["svg svg", ".level"].map(s => plot.querySelector(s));
        const box = level.getBBox();
        return box.width > 0 && box.y >= 0 && box.y + box.height <= area.height.baseVal.value;
    })"""
    with opened(browser, path) as page:
        assert page.eval_on_selector_all(".plot:visible", inside) == [True] * 131


def test_axis_zoom_and_readout(browser, crowded):
    field, path = crowded
    with opened(browser, path) as page:
        page.fill("#filter", "</script>")
        plot = page.locator(".plot:visible").first
        assert "MJD (TT)" in plot.text_content()
        page.select_option("#axis", "exposure")
        assert "Exposure number" in plot.text_content()
        plot.hover()
        text = plot.locator(".readout").inner_text()
        exposure = int(text.split("exposures ")[1].split("\u2013")[0])
        flux = field.bins(HOSTILE[0])["flux"][exposure]
        assert float(text.split()[0]) == pytest.approx(flux, rel=1e-4)

        def bins_drawn():
            return sum(p.get_attribute("d").count("M") for p in plot.locator(".level").all())

        box = plot.bounding_box()
        page.mouse.down()
        page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 50)
        page.mouse.up()
        assert 10 < bins_drawn() < 60
        page.click("#reset")
        assert bins_drawn() == 149


def test_a_phone_needs_no_sideways_scrolling(browser, crowded):
    with opened(browser, crowded[1], width=400) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_the_map_shows_dollar_signs_as_text(crowded):
    field, _ = crowded
    figure = plot_field(field, field.sources[[2, 0]])
    with warnings.catch_warnings(action="error"):
        figure.draw_without_rendering()
    assert figure.axes[0].texts[0].get_text() == HOSTILE[2]


def test_a_saved_result_gives_a_report_without_maps(crowded, tmp_path):
    crowded[0].write(tmp_path / "field.fits")
    saved = FieldResult.read(tmp_path / "field.fits")
    write_report(saved, tmp_path / "report.html", title="Saved", residual_map=False)
    assert "No map was made" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_surveys_index_leads_to_reports_and_files(browser, tmp_path):
    config = write_survey(tmp_path, 2, edges=(25, 50), residual_map=False)
    config.write_text(config.read_text().replace("Field 0", "'<script>alert(1)</script> #1+'"))
    (tmp_path / "data1/obs/spi/gti.fits").unlink()
    spiseg("survey", config, "--workers", 1, status=1)
    with opened(browser, tmp_path / "survey/index.html") as page:
        assert "1 of 2 task(s) have no result" in page.locator(".alert").inner_text()
        page.fill("#filter", "steady")
        assert column(page, 2) == ["<script>alert(1)</script> #1+"]
        page.click("#summary a:visible")
        assert "<script>alert(1)</script> #1+, 25-50 keV" in page.locator("h1").inner_text()
        with page.expect_download() as download:
            page.locator("a:text('FITS')").first.click()
        assert download.value.path().read_bytes().startswith(b"SIMPLE")
