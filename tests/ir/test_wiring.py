import pytest

import qttcompile as qtt


def test_a_site_is_refused_if_compiling_it_would_not_fit(monkeypatch):
    monkeypatch.setattr(qtt.settings, "memory_limit", 2**22)  # twice the operator itself
    with pytest.raises(qtt.LimitError, match="smaller bases"):
        qtt.compile(qtt.Shift("x", 300), qtt.Axis("x", bases=(256, 256)))
