import os

import pytest
from playwright.sync_api import expect

from tests.views.lab import BROWSER, drag_slider, running_cell, strategy_cell, wage_cell


@pytest.fixture(autouse=True)
def browser_is_there():
    if BROWSER is None:
        missing = "No Chromium on PATH: install it, or set BAO_BROWSER."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)


def test_the_slider_works_in_jupyterlab(tmp_path):
    with running_cell(tmp_path, wage_cell({"hours": "<b>$x_1$"})) as (page, widget):
        ess = widget.locator("tbody tr", has_text="111").last.locator("td").nth(2)
        image = widget.locator("img")
        expect(ess).to_have_text("36.1")
        widget.get_by_label("Path").select_option("100")
        expect(widget).to_contain_text("<b>$x_1$@1986")
        widget.get_by_label("Path").select_option("all")
        expect(widget).to_contain_text("5 of 8 cannot be balanced")
        source, before = image.get_attribute("src"), image.screenshot()

        drag_slider(page, widget, 110)

        expect(ess).not_to_have_text("36.1")
        expect(image).not_to_have_attribute("src", source)
        assert float(ess.inner_text()) > 36.1
        assert image.screenshot() != before
        expect(widget.get_by_role("alert")).to_have_count(0)


def test_a_fit_by_strategy_in_jupyterlab(tmp_path):
    with running_cell(tmp_path, strategy_cell("<b>$x_1$")) as (page, widget):
        ess = widget.locator("tbody tr", has_text="<b>$x_1$").locator("td").nth(2)
        expect(widget).to_contain_text("delta=0.0)")
        before = ess.inner_text()

        drag_slider(page, widget, 110)

        expect(ess).not_to_have_text(before)
        assert float(ess.inner_text()) > float(before)
        expect(widget.get_by_alt_text("The curves")).to_have_count(0)
        widget.get_by_role("button", name="Show curves").click()
        expect(widget.get_by_alt_text("The curves")).to_be_visible()

        drag_slider(page, widget, -200)

        expect(ess).to_have_text(before)
        expect(widget.get_by_alt_text("The curves")).to_have_count(0)
        expect(widget.get_by_role("alert")).to_have_count(0)
