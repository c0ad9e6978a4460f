"""Keeps a streaming job's windows whole and on time on Flink.

Beam's Flink runner has three defects, in `DoFnOperator` and `ExecutableStageDoFnOperator` (2.77):

1. A checkpoint finishes the open bundle into a buffer, but sends the watermark on at once. The
   next shuffle then drops that bundle's output as late.
2. No watermark leaves a step while a bundle is open, and a timer opens one. So if a window ends
   during every bundle, a stateful step holds up all that follow it, until the next checkpoint.
3. Without checkpoints, Flink takes the Impulse that starts a Python source for the whole input,
   and runs the source within its task's last call. That task then takes no checkpoint, and the
   steps that are chained to it never end a bundle by the clock.
"""

import logging
from argparse import ArgumentError, ArgumentParser
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakSet

from apache_beam.options.pipeline_options import StandardOptions

# All times are in milliseconds.
_BUNDLE_TIME = 200
# Flink rounds the watermark of a Python source down to this.
_WATERMARK_STEP = 1_000
# On a busy machine a bundle can last almost this long, whatever its limit.
_SLOWEST_BUNDLE = 10_000
# Up to this length of window, the runner may hold all its partial results until it ends.
_SHORT_WINDOW = 60_000
# A shorter `shutdown_sources_after_idle_ms` is meant to let the job end, not to take checkpoints.
_LONG_STAY = 3_600_000
_LAST_STAY = 2_000
_READ_OPTIONS = (
    "checkpointing_interval",
    "checkpointing_mode",
    "max_bundle_time_mills",
    "savepoint_path",
    "shutdown_sources_after_idle_ms",
)
_DROPPING_STATE = (
    "with --allow_non_restored_state, Flink drops the open windows of a merge whose steps have "
    "changed, as they do when a fanout is added or removed. Their rows would be missing, or too "
    "low and still say that they are exact."
)

_log = logging.getLogger(__name__)
_protected: WeakSet[Any] = WeakSet()
_made_streaming: WeakSet[Any] = WeakSet()


def is_streaming(pipeline: Any) -> bool:
    return bool(pipeline.options.view_as(StandardOptions).streaming)


def make_streaming(pipeline: Any) -> None:
    """Turns `--streaming` on, for any runner. Without it, Flink never ends a bundle."""
    if not is_streaming(pipeline):
        pipeline.options.view_as(StandardOptions).streaming = True
        _made_streaming.add(pipeline)


def asked_for_streaming(pipeline: Any) -> bool:
    """Whether `--streaming` is the user's own, and not there for the sake of another transform."""
    return is_streaming(pipeline) and pipeline not in _made_streaming


def protect(
    pipeline: Any, *, bounded: bool = True, tell: Callable[[str], None] = _log.warning
) -> None:
    """Sets the options that avoid the defects, and reports them to `tell`, once per pipeline.

    `bounded` describes the caller's input. Raises ValueError for options that cannot be made safe.
    """
    if pipeline in _protected or not _may_be_flink(pipeline):
        return
    if bounded and not is_streaming(pipeline):
        return
    options = _Options(pipeline)
    if options.given.get("checkpointing_mode") == "AT_LEAST_ONCE":
        raise ValueError(
            "with --checkpointing_mode=AT_LEAST_ONCE, Flink would count some records twice after "
            "a failure, in rows that say they are exact. Leave that option out."
        )
    if options.drops_state:
        _log.warning(_DROPPING_STATE)
    needed: dict[str, Any] = {"streaming": True, "finish_bundle_before_checkpointing": True}
    if options.number("max_bundle_time_mills") is None:
        needed["max_bundle_time_mills"] = _BUNDLE_TIME
    if not options.keeps_graph:
        needed["operator_chaining"] = False
    elif not options.checkpointed:
        _log.warning(
            "a job that goes on from a savepoint without taking checkpoints may hold its rows "
            "back, and can take no further savepoint. Give it a --checkpointing_interval."
        )
    make_streaming(pipeline)
    _protected.add(pipeline)
    if changes := options.set(needed):
        tell(f"set for Flink, so that no window is lost or held back: {changes}")


def refuse_dropping_state(pipeline: Any) -> None:
    """Raises ValueError if Flink may restore a savepoint's offsets without its open windows."""
    if _may_be_flink(pipeline) and _Options(pipeline).drops_state:
        raise ValueError(f"{_DROPPING_STATE} Leave that option out.")


def allows_timers(pipeline: Any, size: int, slide: int) -> bool:
    """Whether a stateful step should serve windows of this size, which end every `slide`.

    Raises ValueError if the windows need that step, but it would never let a row out.
    """
    if not _may_be_flink(pipeline):
        return True
    options = _Options(pipeline)
    bundle = options.number("max_bundle_time_mills") or _BUNDLE_TIME
    if options.checkpointed or slide >= max(_SLOWEST_BUNDLE, 4 * bundle):
        return True
    if size <= _SHORT_WINDOW and not options.keeps_graph:
        return False
    remedy = "Give the job a --checkpointing_interval"
    if max(slide, _WATERMARK_STEP) < 2 * bundle:
        raise ValueError(
            f"a window ends every {slide / 1000:g} s, and with --max_bundle_time_mills={bundle} "
            f"Flink would hold back their rows for good. {remedy}, or leave that option out."
        )
    if not options.keeps_graph:
        _log.warning(
            "a window ends every %g s, so a busy Flink may hold back their rows. %s.",
            slide / 1000,
            remedy,
        )
    return True


def end_with_input(pipeline: Any, time_left: int) -> None:
    """Lets a job with checkpoints end, as Flink would otherwise keep it after its input.

    `time_left` is how long that input will take to be written. For so long, checkpoints go on.
    """
    if pipeline not in _protected:
        return
    options = _Options(pipeline)
    if not options.checkpointed or options.number("shutdown_sources_after_idle_ms") is not None:
        return
    # By the third defect, later checkpoints wait for the job's end. That must not fail the job.
    stay = max(time_left, 0) + _LAST_STAY
    needed = {"shutdown_sources_after_idle_ms": stay, "fail_on_checkpointing_errors": False}
    _log.warning(
        "set for Flink, so that the job ends with its input: %s. It takes checkpoints only for "
        "its first %d s. To go on taking them, give a larger value of the first option, and "
        "cancel the job yourself.",
        options.set(needed),
        stay // 1000,
    )


def _may_be_flink(pipeline: Any) -> bool:
    """True for PortableRunner too: its job server is unknown, and others ignore Flink's options."""
    names = [kind.__name__ for kind in type(pipeline.runner).__mro__]
    return "FlinkRunner" in names or names[0] == "PortableRunner"


class _Options:
    """Flink's options, which Beam's Python side learns of only from the job server.

    A subclass of PipelineOptions would declare them for every pipeline in the process, and clash
    with a user's class that declares one too.
    """

    def __init__(self, pipeline: Any) -> None:
        self._options = pipeline.options
        self.given: dict[str, Any] = self._options.get_all_options(
            add_extra_args_fn=self._declare, retain_unknown_options=True
        )

    @staticmethod
    def _declare(parser: ArgumentParser) -> None:
        """Declares the options: Beam misreads an unknown one before a positional argument."""
        for name in _READ_OPTIONS:
            with suppress(ArgumentError):
                parser.add_argument(f"--{name}")
        with suppress(ArgumentError):
            parser.add_argument("--allow_non_restored_state", nargs="?", const=True)

    def number(self, name: str) -> int | None:
        """Returns an integer option, or None if it is absent or negative: Flink's unset is -1."""
        value = self.given.get(name)
        try:
            return None if value is None or int(value) < 0 else int(value)
        except ValueError:
            raise ValueError(f"--{name} needs a whole number, not {value!r}") from None

    @property
    def checkpointed(self) -> bool:
        """Whether the sources keep running, so that checkpoints and savepoints can complete."""
        stay = self.number("shutdown_sources_after_idle_ms")
        return bool(self.number("checkpointing_interval")) if stay is None else stay >= _LONG_STAY

    @property
    def keeps_graph(self) -> bool:
        """Whether it may write or read a savepoint, which fixes the steps and their chaining."""
        return self.checkpointed or bool(self.given.get("savepoint_path"))

    @property
    def drops_state(self) -> bool:
        """Whether it restores a savepoint, and Flink may skip the state that no step claims."""
        return bool(self.given.get("savepoint_path") and self.given.get("allow_non_restored_state"))

    def set(self, values: dict[str, Any]) -> str:
        """Sets the options, and returns those that changed, as text."""
        # Keywords of PipelineOptions are kept here, and override its flags.
        self._options._all_options.update(values)
        return ", ".join(f"{k}={v}" for k, v in values.items() if self.given.get(k) != v)
