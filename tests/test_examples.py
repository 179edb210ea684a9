"""The bundled data sets."""

import pytest

from cimodel import InputError, examples


def test_examples():
    assert examples.load("elnino").loc[1950, "JAN"] == 23.11
    seattle = examples.load("seattle")
    assert len(seattle) == 1461 and (seattle["lower"] <= seattle["upper"]).all()
    with pytest.raises(InputError, match="elnino, seattle"):
        examples.load("iris")
