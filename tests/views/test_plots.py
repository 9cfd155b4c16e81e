import itertools

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import bao_xr
from bao_xr import datasets
from tests.helpers import close, with_covariate

ODD = "<b>$x_1$"
PLOTS = {
    "balance": lambda fit, **k: fit.bao.plot.balance(**k),
    "asmd": lambda fit, **k: fit.bao.plot.balance("asmd", threshold=[0.05, 0.2], **k),
    "weights": lambda fit, **k: fit.bao.plot.weights(**k),
    "paths": lambda fit, **k: fit.bao.plot.paths(**k),
    "frontier": lambda fit, **k: fit.bao.plot.frontier(**k),
    "prices": lambda fit, **k: fit.bao.plot.shadow_prices(**k),
    "distribution": lambda fit, **k: fit.bao.plot.distribution(fit.feature.values[-1], **k),
    "terms": lambda fit, **k: fit.bao.msm().plot("terms", outcome=fit.outcome.values[0], **k),
    "means": lambda fit, **k: fit.bao.msm().plot("means", outcome=fit.outcome.values[0], **k),
}


@pytest.fixture(scope="module", params=["wages", "16 paths, 35 features", "pooled", "dose"])
def any_fit(request, wage_panel):
    if request.param == "wages":
        return wage_panel.bao.weigh("tune", n_resamples=20).bao.balance()
    if request.param == "pooled":
        return datasets.feedback(8, dropout=0.2).sample(800).bao.weigh(pool="cumulative + switches")
    if request.param == "dose":
        return (
            datasets.feedback(3, treatment_kind="continuous", dropout=0.1)
            .sample(500)
            .bao.weigh(pool="additive")
        )
    study = datasets.school().sample(27_743)
    for i in range(3):
        study = with_covariate(
            study,
            f"noise{i}",
            np.random.default_rng(i).normal(size=(27_743, 4)) * [1, 1, 1, np.nan],
        )
    fit = study.bao.balance()
    assert (fit.sizes["path"], fit.sizes["feature"]) == (16, 35)
    return fit


def drawn_texts(figure, monkeypatch):
    """Return the text and the box of everything that a draw puts on the figure."""
    figure.draw_without_rendering()
    found, draw = {}, Text.draw

    def spy(text, renderer):
        if text.get_visible() and text.get_text().strip():
            found[id(text)] = text.get_text(), Text.get_window_extent(text, renderer).padded(-1)
        return draw(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", spy)
        figure.canvas.draw()
    return list(found.values())


def assert_legible(figure, monkeypatch):
    texts = drawn_texts(figure, monkeypatch)
    assert len(texts) > 4
    assert not [t for t, box in texts if not all(figure.bbox.contains(*p) for p in box.corners())]
    assert not [(a, b) for (a, x), (b, y) in itertools.combinations(texts, 2) if x.overlaps(y)]


def drawn_as_typed(figure, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        mpl.backends.backend_agg.RendererAgg,
        "draw_text",
        lambda _, gc, x, y, s, *a, ismath=False, **k: drawn.append((s, ismath)),
    )
    figure.canvas.draw()
    return any(ODD in text for text, _ in drawn) and not any(ismath for _, ismath in drawn)


def column():
    return pyplot.figure(figsize=(3.5, 4.2), layout="constrained").add_subplot()


@pytest.mark.parametrize("name", PLOTS)
def test_a_journals_column(wage_fit, name, monkeypatch):
    assert_legible(PLOTS[name](wage_fit, ax=column()).figure, monkeypatch)


@pytest.mark.parametrize("name", PLOTS)
def test_no_label_is_clipped_or_overlaps(any_fit, name, monkeypatch):
    style = dict(mpl.rcParams)
    ax = PLOTS[name](any_fit)
    assert pyplot.get_fignums() == [ax.figure.number]
    assert dict(mpl.rcParams) | {"backend": None} == style | {"backend": None}
    assert_legible(ax.figure, monkeypatch)


@pytest.mark.parametrize("name", ["balance", "weights", "frontier", "prices", "distribution"])
@pytest.mark.parametrize("path", ["always", "010"])
def test_one_path(wage_fit, name, path, monkeypatch):
    assert_legible(PLOTS[name](wage_fit, path=path).figure, monkeypatch)


def test_panels(wage_fit, monkeypatch):
    for axes, count in ((wage_fit.bao.plot.balance(facet=True), 8), (wage_fit.bao.msm().plot(), 2)):
        assert len(axes) == count
        assert_legible(axes[0].figure, monkeypatch)


@pytest.mark.parametrize("name", PLOTS)
def test_given_axes_are_used_and_returned(wage_fit, name):
    ax = mpl.figure.Figure().add_subplot()
    assert PLOTS[name](wage_fit, ax=ax) is ax
    assert ax.has_data()
    assert not pyplot.get_fignums()


def test_the_love_plot_shows_the_fits_numbers(wage_fit):
    ax = wage_fit.bao.plot.balance("target", path="010")
    marks = [
        c.get_offsets()[:, 0]
        for c in ax.collections
        if isinstance(c, mpl.collections.PathCollection)
    ]
    close(marks, wage_fit.target_distance.sel(path="010"))
    assert [label.get_text() for label in ax.get_yticklabels()] == wage_fit.feature.values.tolist()


def test_the_frontier_passes_through_other_fits(wage_fit):
    curve = wage_fit.bao.plot.frontier(path="111").lines[0].get_xydata()
    other = wage_fit.bao.weigh(0.05).sel(path="111")
    close(curve[5], [abs(other.imbalance).mean(), 100 * other.ess / other.n_units], atol=1e-6)


def test_shadow_prices_predict_the_gain_in_ess(study):
    bars = [
        bar.get_width() for bar in study.bao.weigh(0.05).bao.plot.shadow_prices(path="11").patches
    ]
    ess = [
        float(study.bao.weigh({...: 0.05, "x1@1": d}).ess.sel(path="11")) for d in (0.045, 0.055)
    ]
    close(bars[0], 100 * np.log(ess[1] / ess[0]), atol=0, rtol=0.02)


def test_a_balanced_distribution_has_its_targets_mean(fit):
    for options in ({"feature": "x1@1"}, {"feature": "x1@2", "residual": True}):
        legend = fit.bao.plot.distribution(path="11", **options).get_legend()
        target, before, after = (float(t.get_text().split("mean ")[1]) for t in legend.get_texts())
        assert abs(after - target) < 0.004 < 0.3 < abs(before - target)


@pytest.mark.parametrize("name", ["balance", "prices", "distribution", "terms"])
def test_users_text_is_drawn_as_typed(study, name, monkeypatch):
    fit = study.assign_coords(covariate=["a", "b", "c", ODD], outcome=[ODD]).bao.weigh()
    assert drawn_as_typed(PLOTS[name](fit).figure, monkeypatch)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot: plot.balance(path="112"), "no path '112'"),
        (lambda plot: plot.balance("extra"), r"balance\(extra="),
        (lambda plot: plot.distribution("hours"), "measured in 3 periods"),
        (lambda plot: plot.distribution("edu"), "is not a feature"),
        (lambda plot: plot.weights(ax="left"), "needs 1 matplotlib axes"),
    ],
)
def test_errors_leave_no_empty_figure(wage_fit, draw, message):
    with pytest.raises(bao_xr.BaoError, match=message):
        draw(wage_fit.bao.plot)
    assert not pyplot.get_fignums()


def test_exact_pooled_balance_shows_equal_means():
    fit = bao_xr.datasets.feedback(3).sample(800).bao.weigh(pool="cumulative")
    legend = fit.bao.plot.distribution("x1@2").get_legend()
    target, before, after = (text.get_text().partition("mean ")[2] for text in legend.get_texts())
    assert after == target != before


def test_thin_paths_have_no_curve_until_picked(wage_fit):
    def n_curves(**options):
        return sum(
            len(line.get_xdata()) > 1 for line in wage_fit.bao.plot.frontier(**options).lines
        )

    assert n_curves() == (wage_fit.status == "balanced").sum() == 3
    assert n_curves(path="010") == 1


def test_one_coefficient_takes_little_room(wage_fit):
    terms, means = wage_fit.bao.msm("cumulative").plot()
    terms.figure.draw_without_rendering()
    assert terms.bbox.height < means.bbox.height / 4


def test_methods_that_tie_each_have_a_row(wage_fit):
    comparison = wage_fit.bao.compare(methods=["ipw", "ipw_stabilized"])
    ax, table = (
        comparison.plot_balance(),
        comparison.tidy().groupby("method").first(numeric_only=True),
    )
    names = [label.get_text() for label in ax.get_yticklabels()]
    close(ax.lines[0].get_xydata(), np.column_stack([table.mean_asmd[names], [0, 1]]))
