"""The complete examples in the docs run, and links lead somewhere."""

import re
from pathlib import Path

import pytest

import torchadmm as ta
from torchadmm.layers.options import AllOptions
from torchadmm.layers.parameters import CodingParameters
from torchadmm.solve.table import TABLE

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["docs/layers.md", "docs/solver.md"])
def test_the_first_example_converges(page):
    names = {}
    exec((ROOT / page).read_text(encoding="utf-8").split("```python")[1].split("```")[0], names)
    assert names["solution"].converged.all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_use_the_public_interface_alone(example):
    source = example.read_text(encoding="utf-8")
    assert not re.search(r"(from|import) torchadmm\.|\._[a-z]", source)
    assert set(re.findall(r"\bta\.(\w+)", source)) <= set(ta.__all__)


def test_the_manual_lists_the_routes_rows_in_order():
    page = (ROOT / "docs/internals.md").read_text(encoding="utf-8")
    table = page.partition("| Problem | Stages |")[2].partition("\n\n")[0]
    listed = [
        (name, re.findall("`(.*?)`", stages)) for name, stages in re.findall(r"\| (.*) \| (.*) \|", table)
    ]
    assert listed == [(row.problem, [plan.family for plan in row.plans]) for row in TABLE]


def test_the_reference_covers_the_interface():
    listed = re.findall(r"^### (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    others = {"transforms.SparseCode", "sklearn.SparseCoder", "sklearn.DictionaryLearning"}
    assert set(listed) == {*ta.__all__, *others}
    assert [name for name in AllOptions.__annotations__ if f" {name}: " not in CodingParameters.__doc__] == []
    assert [name for name in ta.__all__ if not getattr(ta, name).__doc__] == []
