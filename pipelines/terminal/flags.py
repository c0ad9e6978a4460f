"""Spells the library's settings as the command line's flags."""

import shlex

from beam_moments.transforms.text.messages import Setting

# Any other is its keyword with dashes.
_FLAGS = {
    "config": "-X",
    "end": "--to",
    "estimators": "--estimator",
    "fields": "--field",
    "heavy": "--profile",
    "readers": "--workers",
    "sample": "--profile",
    "start": "--from",
}
_PLACEHOLDERS = {
    "avro_schema": "FILE",
    "pattern": "REGEX",
    "schema_registry": "URL",
    "weight": "FIELD",
}


def as_flag(setting: Setting) -> str:
    """Returns the flag and its value as they are typed. A list repeats the flag."""
    flag, value = _FLAGS.get(setting.name, "--" + setting.name.replace("_", "-")), setting.value
    if value is None or value is True:
        return flag
    if value is ...:
        value = _PLACEHOLDERS.get(setting.name, "...")
    values = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {_quoted(str(each))}" for each in values)


def _quoted(value: str) -> str:
    """Quotes for a shell, and to show where a time's pattern ends and the sentence goes on."""
    quoted = shlex.quote(value)
    return f"'{value}'" if quoted == value and "%" in value else quoted
