import bao_xr
from tests.helpers import close


def test_summary_of_paths(wage_fit):
    table = wage_fit.bao.summary().to_frame()
    assert table.loc["010", ["n_units", "status", "worst_feature"]].tolist() == [
        10,
        "softened",
        "exper@1985",
    ]
    close(table.ess, wage_fit.ess)
    close(table.worst_imbalance, abs(wage_fit.imbalance).max("feature"))


def test_summary_counts_dropout():
    study = bao_xr.datasets.study1(dropout=0.3).sample(500, seed=0)
    early, late = int(study.treatment.isnull().sum()), int(study.outcomes.isnull().sum())
    for shown in (repr(study.bao.summary()), study.bao.summary()._repr_html_()):
        assert (
            f"{early} before the treatment of period 2, {late - early} before the outcome" in shown
        )


def test_users_text_stays_text_in_html(wage_panel):
    names = ["<b>$x_1$" + name for name in wage_panel.covariate.values]
    fit = wage_panel.assign_coords(covariate=names, outcome=["<i>y"]).bao.weigh()
    page = fit.bao.summary()._repr_html_() + fit.bao.msm()._repr_html_()
    assert "<b>" not in page
    assert "<i>" not in page
    assert "&lt;b&gt;<span>$</span>x_1<span>$</span>exper" in page


def test_a_feature_left_free_is_named(study):
    table = study.bao.weigh({"x1": float("inf")}).bao.summary().to_frame()
    assert table.worst_feature.str.startswith("x1@").all()
