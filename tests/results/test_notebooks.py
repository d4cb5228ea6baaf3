"""Results and summaries as a notebook shows them."""

from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.results import result as results
from jaxmc.results.summary import Records, summarise

KEY = jax.random.key(0)
HOSTILE = "<script>alert('$x$')</script>&"
KERNEL = jaxmc.random_walk(lambda p: -0.5 * (p[HOSTILE] ** 2).sum(), 1.7)
STATES = jax.vmap(KERNEL.init)({HOSTILE: np.zeros((16, 2), np.float32)})


def shown(value):
    """The verdict's text and the rows' names, from HTML that must be well formed."""
    page = ElementTree.fromstring(value._repr_html_())
    assert page.find(".//script") is None
    return " ".join(page[0].itertext()), [row[0].text for row in page.findall(".//tbody/tr")]


def test_a_result_shows_its_verdict_first_and_its_names_as_text():
    names = [f"{HOSTILE}[0]", f"{HOSTILE}[1]"]
    assert shown(jaxmc.run(KEY, KERNEL, STATES, 2000)) == ("No problem was detected.", names)
    verdict, rows = shown(jaxmc.run(KEY, KERNEL, STATES, 20))
    assert verdict.startswith("WARNING")
    assert names[0] in verdict
    assert rows == names


def test_a_long_table_starts_with_its_worst_rows_and_keeps_the_small_entries():
    x = np.random.default_rng(0).normal(size=(4, 300, 1200))
    x[0, :, 700] += 3
    x[:, :, 900] = np.arange(4)[:, None]
    x[:, :, :40] = 1  # fixed by the model, so their NaNs are not the worst
    summary = summarise(Records(4, 300, {"a": x[..., :-1], "z": x[..., -1]}, unmoved=dict), {}, [])
    rows, lines = shown(summary)[1], str(summary).splitlines()
    assert rows[:2] == ["a[900]", "a[700]"]
    assert "z" in rows
    assert "a[0]" not in rows
    assert [line.split()[0] for line in lines[2 : 2 + len(rows)]] == rows
    assert len(lines) < 45
    for text in (str(summary), summary._repr_html_()):
        assert f"{1200 - len(rows):,} more rows" in text
        assert "to_pandas()" in text
    assert len(summary.to_pandas()) == 1200


def test_a_result_without_a_summary_says_why():
    assert "kept no draws" in shown(jaxmc.run(KEY, KERNEL, STATES, 0))[0]
    traced = []

    def run(key):
        result = jaxmc.run(key, KERNEL, STATES, 5)
        traced.append(shown(result))
        return result

    verdict, rows = shown(jax.vmap(run)(jax.random.split(KEY, 3)))
    assert "several runs" in verdict
    assert rows == [HOSTILE]
    assert "Return the result" in traced[0][0]
    assert "not checked" in shown(jax.eval_shape(run, KEY))[0]


@pytest.mark.parametrize("limit", ["_MOST_SCALARS_SHOWN", "_MOST_BYTES_SHOWN"])
@pytest.mark.parametrize("record", [None, jaxmc.Moments()], ids=["draws", "streamed"])
def test_a_large_result_is_summarised_only_on_request(monkeypatch, limit, record):
    monkeypatch.setattr(results, limit, 1)
    result = jaxmc.run(KEY, KERNEL, STATES, 2000, record=record)
    assert "call its summary()" in shown(result)[0]
    assert shown(result.summary()) == shown(result)
