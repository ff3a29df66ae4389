"""Every Python example in the README, the manual and the docstrings runs."""

import ast
import doctest
import importlib
import re
import textwrap
from pathlib import Path

import matplotlib
import pytest
from marks import slow

import acgdjax as ax

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(read(page))
]
SLOW_PAGES = {
    "applications.md",
    "batches.md",
    "compile-time.md",
    "derivatives.md",
    "explanations.md",
    "large-problems.md",
    "local-minima.md",
    "matrices.md",
    "migration.md",
    "minibatches.md",
    "nonsmooth.md",
    "problems.md",
    "research.md",
    "sparse.md",
    "tutorial.md",
}
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("acgdjax/**/*.py"))
    if ">>> " in read(path)
]


@pytest.mark.parametrize(
    "page",
    [(slow if page.name in SLOW_PAGES else pytest.param)(page, id=page.name) for page in PAGES],
)
def test_page(page, tmp_path, monkeypatch):
    """The blocks of a page run in order, in one namespace."""
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": __name__}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(source, str(page), "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    """Read from the source, as `doctest.testmod` skips what has a public module for its home."""
    module, runner = importlib.import_module(name), doctest.DocTestRunner()
    for node in ast.walk(ast.parse(read(Path(module.__file__)))):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text = ast.get_docstring(node) or ""
            runner.run(doctest.DocTestParser().get_doctest(text, vars(module), name, None, None))
    results = runner.summarize()
    assert results.attempted and not results.failed


def test_the_reference_lists_every_public_name():
    submodules = ["jaxopt", "optax", "plot", "portfolio", "problems", "scipy", "sklearn"]
    modules = [ax, *(getattr(ax, name) for name in submodules)]
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert set(re.findall(r"^::: (\S+)", read(ROOT / "docs" / "api.md"), re.MULTILINE)) == public


def test_the_manual_explains_every_status():
    headings = re.findall(r"^## `(\w+)`", read(ROOT / "docs" / "statuses.md"), re.MULTILINE)
    assert headings == [status.name for status in ax.Status]
