"""A user's label is drawn as it was written."""

import io
from xml.etree import ElementTree

import matplotlib
import pytest
from matplotlib.figure import Figure

from stjax.plot import canvas


@pytest.mark.parametrize("text", ["$a$", r"$\nope{$", r"US\$ and \$", "a < b & c", "$"])
def test_labels_are_not_read_as_mathematics(text):
    figure, file = Figure(), io.BytesIO()
    canvas.label(figure.subplots(), text)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    assert text in ElementTree.fromstring(file.getvalue()).itertext()
