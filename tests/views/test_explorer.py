"""The widget's state. An exception in a callback is invisible, so nothing relies on one."""

import base64
from concurrent.futures import ThreadPoolExecutor

import ipywidgets
import pytest
import xarray as xr
from matplotlib import pyplot

import bao_xr
from tests.helpers import close


def controls(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from controls(child)


def control(widget, description):
    (found,) = [c for c in controls(widget) if getattr(c, "description", None) == description]
    return found


def page(widget):
    return "".join(c.value for c in controls(widget) if isinstance(c, ipywidgets.HTML))


def picture(widget):
    (image,) = [c for c in controls(widget) if isinstance(c, ipywidgets.Image)]
    return bytes(image.value)


def assert_reproducible(widget, study):
    assert 'role="alert"' not in page(widget)
    xr.testing.assert_identical(eval(widget.code, {"study": study}), widget.dataset)


@pytest.fixture
def widget(wage_panel):
    return wage_panel.bao.explore()


def test_moving_the_slider_refits(widget, wage_panel):
    before = picture(widget)
    assert ">36.1<" in page(widget)
    control(widget, "δ").value = 10**-1.3
    expected = wage_panel.bao.weigh(0.05)
    assert widget.delta == 0.05
    assert f">{float(expected.ess.sel(path='111')):.1f}<" in page(widget)
    assert picture(widget) != before
    close(widget.dataset.weights, expected.weights, atol=0)
    assert_reproducible(widget, wage_panel)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("delta", "position"), [(0.0123, 0.0123), (0, 1e-4), (3, 1)])
def test_setting_delta_moves_the_slider(widget, delta, position):
    slider = control(widget, "δ")
    widget.delta = delta
    close(slider.value, position)
    assert widget.delta == delta == widget.dataset.delta.max()


def test_a_move_neither_projects_nor_traces_the_hidden_frontier(widget, monkeypatch):
    for name in ("projected.project", "pooled.project", "weigher.trace_frontier"):
        monkeypatch.setattr(f"bao_xr.designs.residual.{name}", None)
    control(widget, "δ").value = 0.1
    assert widget.delta == 0.1
    assert 'role="alert"' not in page(widget)


def test_every_control_is_in_the_code(widget, wage_panel):
    control(widget, "Covariate").value = "hours"
    control(widget, "its δ").value = 0.2
    control(widget, "Features").value = "quadratic"
    assert widget.code.endswith("('quadratic').bao.weigh(delta={...: 0.001, 'hours': 0.2})")
    assert_reproducible(widget, wage_panel)
    widget.features = "linear"
    control(widget, "Tune δ").click()
    assert "tuned delta" in page(widget)
    assert_reproducible(widget, wage_panel)
    widget.delta = 0.001
    assert "tuning_score" not in widget.dataset


@pytest.mark.parametrize(
    "start",
    [
        lambda ds: ds.bao.orthogonalize({1986: "hours"}, lags=1).bao.weigh(
            {"educ": float("inf")}, scale="path", paths=["000", "111"]
        ),
        lambda ds: ds.bao.weigh("tune", infeasible="widen", candidates=[0.02, 0.1], n_resamples=9),
        lambda ds: ds.bao.weigh(pool="cumulative * black"),
    ],
)
def test_it_starts_from_the_fits_own_settings(wage_panel, start):
    fit = start(wage_panel)
    widget = fit.bao.explore()
    xr.testing.assert_identical(widget.dataset, fit)
    pictures = set()
    for view in ("balance", "frontier", "weights"):
        widget.view = view
        pictures.add(picture(widget))
    assert len(pictures) == 3
    widget.delta = 0.03
    assert_reproducible(widget, wage_panel)


def test_it_says_why_a_path_cannot_be_balanced(widget):
    widget.path = "010"
    assert "least feasible delta is 0.278" in page(widget)
    widget.path = "000"
    assert "000 is balanced" in page(widget)


def test_estimates_stay_hidden_until_asked_for(widget):
    assert "-0.00119" not in page(widget)
    control(widget, "Show estimates").value = True
    assert "-0.00119" in page(widget)
    widget.delta = 0.01
    assert "Marginal structural model" not in page(widget)


def test_an_error_shows_in_the_widget_and_the_last_fit_stands(wage_panel):
    widget = wage_panel.bao.weigh(0.4, infeasible="raise").bao.explore()
    control(widget, "δ").value = 0.01
    assert 'role="alert"' in page(widget)
    assert "cannot be balanced to delta=0.01" in page(widget)
    assert widget.delta == control(widget, "δ").value == 0.4
    control(widget, "δ").value = 0.5
    assert 'role="alert"' not in page(widget)
    with pytest.raises(bao_xr.BaoError, match="zero or more"):
        widget.delta = -1


def test_moves_from_several_threads_leave_a_consistent_state(widget, wage_panel):
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda delta: setattr(widget, "delta", delta), [0.01, 0.02, 0.05, 0.1]))
    assert control(widget, "δ").value == widget.delta
    assert f"delta={widget.delta})" in page(widget)


def test_a_viewer_without_a_kernel_gets_a_picture(widget):
    bundle = widget._repr_mimebundle_()
    assert base64.b64decode(bundle["image/png"]) == picture(widget)
    assert "application/vnd.jupyter.widget-view+json" in bundle
    assert all(type(c).__module__.startswith("ipywidgets") for c in list(controls(widget))[1:])


def test_users_text_stays_text(wage_panel):
    names = [f"<b>$x_1${name}" for name in wage_panel.covariate.values]
    study = wage_panel.assign_coords(covariate=names)
    widget = study.bao.explore()
    control(widget, "Covariate").value = names[0]
    assert "<b>" not in page(widget)
    assert "&lt;b&gt;" in page(widget)
    assert_reproducible(widget, study)


def test_a_redrawn_picture_is_the_one_a_fresh_widget_draws(widget, wage_panel):
    for delta in (0.3, 0.02, 0.03):
        widget.delta = delta
    assert picture(widget) == picture(wage_panel.bao.weigh(0.03).bao.explore())
