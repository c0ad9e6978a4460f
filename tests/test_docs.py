import re

import pytest
from apache_beam.runners.portability.prism_runner import PrismJobServer

from tests.conftest import ROOT
from tests.reference import GENERATED
from tests.topics import YESTERDAY, T


def pages_of(root):
    """The manual of a source tree: the README, CONTRIBUTING and all of docs."""
    return [*sorted(root.glob("*.md")), *sorted(root.glob("docs/**/*.md"))]


PAGES = pages_of(ROOT)


def refuse(self):
    raise OSError("the tests download nothing")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_in_a_page_runs_and_prints_what_the_page_shows(
    page, kafka, tmp_path, monkeypatch, capfd
):
    # The default runner would try to download Prism. This makes it fall back at once.
    monkeypatch.setattr(PrismJobServer, "_get_executable_path", refuse)
    monkeypatch.chdir(tmp_path)
    program = "\n".join(blocks(page, "python"))
    if '"orders"' in program:
        topic = kafka.topic()
        kafka.send_keys(topic, T, YESTERDAY)
        program = program.replace('"orders"', repr(topic)).replace("localhost:9092", kafka.brokers)
    exec(compile(program, page.name, "exec"), {"__name__": "__main__"})
    printed = capfd.readouterr().out
    assert bool(printed) == bool(re.search(r"\bprint\b", program))
    shown = [line for block in blocks(page, "text") for line in block.splitlines()]
    assert set(shown) <= set(printed.splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_links_to_every_page():
    readme = ROOT / "README.md"
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#]+)", readme.read_text())}
    assert set(PAGES) - linked == {readme}


def test_the_manual_is_short_enough_to_read():
    pages = [page for page in PAGES if page != ROOT / "docs" / "reference" / "python.md"]
    assert sum(len(page.read_text().split()) for page in pages) <= 24_000


@pytest.mark.parametrize("path", GENERATED, ids=lambda path: path.name)
def test_the_option_reference_is_current(path):
    assert path.read_text() == GENERATED[path](), "run python -m tests.reference"
