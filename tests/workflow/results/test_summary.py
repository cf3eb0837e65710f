import numpy as np

import stjax as st
from stjax.workflow.results.summary import entries
from tests.saving.saved import make


def test_a_summary_renders_as_html_with_text_escaped():
    fit = st.load(make.HERE / "format1" / "separable.stjax")
    summary = fit.summary()
    table = summary.table.rename(index={"noise": "<i>"})
    page = type(summary)({"Data": "<b>"}, table, ["<u>"])._repr_html_()
    assert not any(tag in page for tag in ("<b>", "<i>", "<u>")) and "&lt;i&gt;" in page
    assert f"{summary.table.loc['time.ar', 'estimate']:.5g}" in page and "fixed" in page
    assert "std. error" in str(summary)


def test_each_distinct_entry_has_one_row():
    def labels(values):
        return [label for label, _ in entries("a", np.array(values))]

    assert labels([[1, 0.5], [0.5, 2]]) == ["a[0, 0]", "a[0, 1]", "a[1, 1]"]
    assert labels(np.diag([0.3, 0.1 + 0.2, 0.4])) == ["a[0, 0]", "a[2, 2]"]
