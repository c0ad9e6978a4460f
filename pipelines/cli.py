"""The command line. It imports a command, and with it Beam and numba, only to run it."""

import inspect
import logging
import os
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Annotated, Any

import typer

from beam_moments.pipelines.settings.config_file import build_options
from beam_moments.pipelines.settings.options import OPTIONS, Option
from beam_moments.pipelines.terminal.flags import as_flag
from beam_moments.pipelines.terminal.text import report_error, set_log_format, start_logging
from beam_moments.transforms.errors import RunError, UsageError, needing_room
from beam_moments.transforms.kafka.errors import KafkaAccessError, KafkaSettingsError
from beam_moments.transforms.rows.collector import collect_rarely
from beam_moments.transforms.text.messages import use_spelling

# For each command: what it does, and what its arguments are.
COMMANDS: dict[str, tuple[str, str | None]] = {
    "demo": ("Watch generated traffic on an embedded Kafka, then check the estimates.", None),
    "watch": ("Follow topics, and print a row for each window until stopped.", "TOPIC"),
    "survey": (
        "Rank a cluster's topics by their trouble, or with --fields find a good partition key.",
        "TOPIC",
    ),
    "explain": (
        "Find which records made the traffic of a topic or a file change.",
        "TOPIC_OR_FILE",
    ),
    "lag": ("Say why consumer groups are behind, and what they are stuck on.", "GROUP"),
    "scan": (
        "Read topics (with -b) or files to their current end, and print the rows.",
        "TOPIC_OR_FILE",
    ),
    "rollup": ("Merge rows written with --keep-sketches into longer windows.", "ROWS"),
    "compare": (
        "Show the shared, new and lost keys of two sets of rows, and what moved most.",
        "ROWS_A ROWS_B",
    ),
    "changes": ("Show what changed in stored rows, as watch would have raised it.", "ROWS"),
    "dashboard": ("Serve the page and /metrics from another job's rows.", "ROWS_OR_TOPIC"),
    "mute": ("Hold back the notices of some sources for a while, or list the mutes.", "SOURCE"),
    "notify-test": ("Send one message to each receiver, and print each answer.", "URL"),
    "plan": ("Show each estimator's size and guarantee for an error and a risk.", None),
    "traffic": ("Write the demo's generated traffic to a topic, to try things out.", "TOPIC"),
}
# The flags that take one value. They are parsed as lists, so that a repeat is noticed.
_SINGLE = {o.name: o.flag for o in OPTIONS if not (o.is_switch or o.repeats)} | {
    "config": "--config"
}

_log = logging.getLogger(__name__)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    split = arguments.index("--") if "--" in arguments else len(arguments)
    collect_rarely()
    start_logging()
    application = _application(tuple(arguments[split + 1 :]))
    spelling = use_spelling(as_flag)
    try:
        # For the files that Beam and other libraries write.
        with needing_room():
            application(arguments[:split], prog_name="beam-moments")
    except (UsageError, KafkaSettingsError) as error:
        report_error(str(error))
        sys.exit(2)
    except (RunError, KafkaAccessError) as error:
        report_error(str(error))
        sys.exit(1)
    except MemoryError:
        report_error(
            "out of memory. Use a smaller --profile, fewer --max-groups or fields, or give the "
            "process more."
        )
        sys.exit(1)
    finally:
        use_spelling(spelling)


def _application(beam_args: tuple[str, ...]) -> typer.Typer:
    application = typer.Typer(
        help="Distinct keys, skew, hot keys and entropy per window, with intervals that hold.",
        no_args_is_help=True,
        add_completion=False,
        # Its tracebacks would show local variables, secrets among them.
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    @application.callback(invoke_without_command=True)
    def show_version(
        wanted: Annotated[
            bool, typer.Option("--version", metavar=" ", help="Show the version.")
        ] = False,
    ) -> None:
        if wanted:
            from importlib.metadata import version

            print(f"beam-moments {version('beam-moments')}")
            raise typer.Exit

    for name, (summary, sources) in COMMANDS.items():
        application.command(name, help=summary)(_command(name, sources, beam_args))
    return application


def _command(name: str, sources: str | None, beam_args: tuple[str, ...]) -> Callable[..., None]:
    def run(**given: Any) -> None:
        # The sketches do no linear algebra, and idle BLAS threads cost start-up time.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        flags = given | {key: given[key][-1] for key in _SINGLE if given.get(key)}
        options = build_options(name, flags, flags["config"], beam_args)
        set_log_format(options.log_format, timed=name == "watch")
        for flag in _overridden(given):
            _log.warning("%s takes one value and was given several: only the last is used", flag)
        if beam_args and name not in ("scan", "watch"):
            raise UsageError(f"{name} runs no Beam pipeline of yours, so nothing may follow --")
        import_module(f"{__package__}.commands.{name.replace('-', '_')}").run(options)

    config = typer.Option(
        None, "--config", metavar="FILE", help="Read options from this TOML file. Flags win."
    )
    parameters = [_parameter(option) for option in OPTIONS if name in option.declared.commands]
    parameters.append(_keyword("config", list[str] | None, config))
    if sources:
        parameters.insert(
            0,
            _keyword(
                "sources",
                list[str] | None,
                typer.Argument(None, metavar=sources, hidden=True),
            ),
        )
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _overridden(given: dict[str, Any]) -> Iterator[str]:
    """Yields the flags of which a later value replaced another. The values may be secrets."""
    yield from (flag for key, flag in _SINGLE.items() if len(set(given.get(key) or ())) > 1)
    pairs = dict.fromkeys(given.get("kafka") or ())
    keys = [pair.partition("=")[0].strip() for pair in pairs if "=" in pair]
    yield from (f"-X {key}" for key in dict.fromkeys(keys) if keys.count(key) > 1)


def _parameter(option: Option) -> inspect.Parameter:
    declared = option.declared
    names = [option.flag, *filter(None, [declared.short])]
    kind = bool | None if option.is_switch else list[str] | None
    flag = typer.Option(
        None,
        *names,
        # A blank keeps typer from showing a switch's type.
        metavar=declared.metavar or " ",
        help=option.help,
        show_default=False,
        rich_help_panel=declared.section,
    )
    return _keyword(option.name, kind, flag)


def _keyword(name: str, kind: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
