"""RHEL 9 has SQLite 3.34. A newer one accepts newer syntax, so only reading the SQL can tell."""

import ast
import re

from tests.conftest import ROOT

NEWER = re.compile(
    r"on conflict\s+do update|on conflict.*on conflict|\breturning\b|\bmaterialized\b|drop column"
    r"|\)\s*strict\b|->|(right|full)( outer)? join|distinct from"
    r"|\b(json\w*|unixepoch|format|concat\w*|octet_length|ceil\w*|floor|ln|log\d*|pow\w*|sqrt)\(",
    re.IGNORECASE | re.DOTALL,
)


def test_no_statement_needs_more_than_sqlite_3_34():
    files = [path for top in ("pipelines", "transforms") for path in (ROOT / top).rglob("*.py")]
    texts = [
        node.value
        for source in (path.read_text() for path in files)
        if ".execute" in source
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert any("insert into rows" in text for text in texts)
    assert not list(filter(NEWER.search, texts))
