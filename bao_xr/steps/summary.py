"""What a reader of the study needs to know about its design."""

import xarray as xr

from bao_xr.designs.strategies.summary import study_report
from bao_xr.results.summary import Summary
from bao_xr.steps.weigh import fitted
from bao_xr.study.record import Record
from bao_xr.study.schema import read_study


def summary(ds: xr.Dataset) -> Summary:
    """Describe the units, the dropout, the settings, and each path's size and balance.

    The study is weighed with the defaults if it has not been. No outcome's values are shown. A fit
    by strategy has a row for each strategy and period, with its count of events.

    Examples
    --------
    >>> fit = bao_xr.datasets.study1().sample(1000, seed=1).bao.weigh()
    >>> fit.bao.summary().to_frame().columns.tolist()
    ['n_units', 'ess', 'status', 'worst_imbalance', 'worst_feature']
    """
    record = Record.read(ds)
    if "events" in ds.variables and not record.has("follow"):  # It has no default weights.
        return Summary(study_report(read_study(record)))
    fit = fitted(record)
    fit.record.verify("balance", since="balance")
    return Summary(fit.report())
