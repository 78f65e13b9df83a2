"""The JSON text of a result, against Python's own reader."""

import json

import pytest

from sdpflow.report.saved import _text


@pytest.mark.parametrize("name", ["λ2/λ1 😀\x7f\x1b", "not Unicode \udcff", "NaN"])
def test_the_text_is_ascii_and_loses_nothing(name):
    document = {name: name, "numbers": [1e-7, 0.1 + 0.2, 5e-324, 1e22, 1.0, 10**30], "steps": []}
    text = _text(document)
    assert text.isascii() and text.replace("\n", "").isprintable()
    assert repr(json.loads(text)) == repr(document)


@pytest.mark.parametrize("number", ["nan", "inf", "-inf"])
def test_a_number_that_json_lacks_is_never_written(number):
    with pytest.raises(ValueError, match="not JSON compliant"):
        _text({"gap": float(number)})
