"""Spells the library's settings as the command line's flags."""

from beam_moments.transforms.text.messages import Setting, worded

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


def as_flag(setting: Setting) -> str:
    flag = _FLAGS.get(setting.name, "--" + setting.name.replace("_", "-"))
    return flag if setting.value is None or setting.value is True else f"{flag} {setting.value}"


def with_flags(message: object) -> str:
    """Returns the text of a message or an error, for users of the command line."""
    return str(worded(message, as_flag))
