"""The Python blocks of each page run as one program, and print what their comments say."""

import re

import jax
import matplotlib.pyplot as plt
import pytest
from support import ROOT


def program(page):
    text = page.read_text(encoding="utf-8")
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if program(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    promised = re.findall(r"^ *print\(.*\)  # (.+)$", program(page), re.MULTILINE)
    assert promised, "a page's code should show a result"
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # as a reader has it, until a page turns it on
    try:
        exec(program(page), {"__name__": "__main__"})
        jax.effects_barrier()
    finally:
        jax.config.update("jax_enable_x64", True)
        plt.close("all")
    assert set(promised) <= set(capsys.readouterr().out.splitlines())
