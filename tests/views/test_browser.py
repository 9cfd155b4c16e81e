import os

import pytest
from playwright.sync_api import expect

from tests.views.lab import BROWSER, drag_slider, running_cell, wage_cell


def test_the_slider_works_in_jupyterlab(tmp_path):
    if BROWSER is None:
        missing = "No Chromium on PATH: install it, or set BAO_BROWSER."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)
    with running_cell(tmp_path, wage_cell({"hours": "<b>$x_1$"})) as (page, widget):
        ess = widget.locator("tbody tr", has_text="111").last.locator("td").nth(2)
        image = widget.locator("img")
        expect(ess).to_have_text("36.1")
        expect(widget).to_contain_text("<b>$x_1$@1986")
        source, before = image.get_attribute("src"), image.screenshot()

        drag_slider(page, widget, 110)

        expect(ess).not_to_have_text("36.1")
        expect(image).not_to_have_attribute("src", source)
        assert float(ess.inner_text()) > 36.1
        assert image.screenshot() != before
        expect(widget.get_by_role("alert")).to_have_count(0)
