"""Text comes back as it was typed, whichever way it was saved."""

import pytest

from coreg_dask.io.tables.text import decode

UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
SAVED_AS = {
    "Muë Ténö-Feçrôlî": UNICODE,
    "尔纺亮浪": UNICODE,
    "é": UNICODE,
    "✅ 36°": UNICODE,
    "기준점": (*UNICODE, "cp949"),
    "동": (*UNICODE, "cp949"),
    "Café": (*UNICODE, "cp1252"),
}


@pytest.mark.parametrize("form", ["name,col,row\n{},10.5,20.25\nP2,1,2\n", 'out = "{}"\n'])
@pytest.mark.parametrize("name", SAVED_AS)
def test_a_name_survives_every_encoding(name, form):
    text = form.format(name)
    assert {decode(text.replace("\n", "\r\n").encode(encoding)) for encoding in SAVED_AS[name]} == {text}
