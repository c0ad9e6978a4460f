import ast
import re

import apache_beam as beam
import pytest

from beam_moments.pipelines.settings.options import OPTIONS
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.text.messages import Message, Setting
from tests.conftest import ROOT
from tests.transforms.engines import run_each

FLAGS = {"--config", *(o.flag for o in OPTIONS), *(o.declared.short for o in OPTIONS)}
FUNCTIONS = ast.FunctionDef | ast.Lambda


def library():
    for path in sorted((ROOT / "transforms").rglob("*.py")):
        yield path.relative_to(ROOT), ast.parse(path.read_text())


def flags_in(node):
    """An f-string may make a flag out of parts, as "--{side}-format" does."""
    if isinstance(node, ast.JoinedStr):
        text = "".join(
            getattr(part, "value", "") if is_text(part) else "{}" for part in node.values
        )
        return re.findall(r"--\{\}-\w+", text)
    words = re.findall(r"(?<![\w\[-])--?[A-Za-z][\w-]*", node.value) if is_text(node) else ()
    return FLAGS.intersection(words)


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def run_on_import(node):
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, FUNCTIONS):
            yield child
            yield from run_on_import(child)


def test_no_string_of_the_library_names_a_flag_of_the_command():
    found = [
        f"{path}:{node.lineno}: {flag}"
        for path, tree in library()
        for node in ast.walk(tree)
        for flag in flags_in(node)
    ]
    assert found == []


def test_no_setting_is_spelt_while_its_module_loads():
    found = [
        f"{path}:{node.lineno}"
        for path, tree in library()
        for node in run_on_import(tree)
        if isinstance(node, ast.JoinedStr) and "Setting(" in ast.unparse(node)
    ]
    assert found == []


@pytest.mark.parametrize(
    ("named", "text"),
    [
        (Setting("time_format"), "time_format"),
        (Setting("signed", True), "signed=True"),
        (Setting("fields", ["tags[]"]), "fields=['tags[]']"),
        (Setting("avro_schema", ...), "avro_schema=..."),
        (TopicChoice(("^a", "b"), exclude=("x", "y")), "^a b exclude=['x', 'y']"),
    ],
)
def test_the_library_names_settings_as_keywords(named, text):
    assert f"{named}" == text


def test_an_error_with_a_message_keeps_its_type_on_its_way_out_of_a_step():
    def fail(_):
        raise RunError(Message("raise {}", Setting("max_groups")))

    with pytest.raises(RunError, match="raise max_groups"):
        run_each({"": [1]}, beam.Map(fail))
