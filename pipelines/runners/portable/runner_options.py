"""Where a job runs, and how it recovers, as Beam options. The user's own come later, and win."""

import logging
import re
import socket
import uuid
from dataclasses import dataclass
from urllib.parse import urlsplit

from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    GoogleCloudOptions,
    PipelineOptions,
    PortableOptions,
)

from beam_moments.pipelines.runners.portable.flink_api import FlinkApi, NoAnswerError
from beam_moments.pipelines.settings.choices import Execution
from beam_moments.transforms.errors import RunError, UsageError

_LOCAL_MASTERS = ("[local]", "[auto]")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    beam: PipelineOptions
    job_name: str
    streaming: bool
    # The workers are threads of this process, so they can reach its terminal, files and page.
    loopback: bool
    parallelism: int
    # A job server that runs already. Otherwise Beam starts one, which ends with this process.
    endpoint: str | None
    # If Flink's address was given, and it answers from here.
    flink: FlinkApi | None


def choose_target(
    execution: Execution, source: str, *, live: bool, endless: bool, local_outputs: bool
) -> Target:
    try:
        given = PipelineOptions(list(execution.beam_args))
        endpoint = given.view_as(PortableOptions).job_endpoint
        environment = given.view_as(PortableOptions).environment_type
        flink = given.view_as(FlinkRunnerOptions)
        name = given.view_as(GoogleCloudOptions).job_name
    except SystemExit:
        raise UsageError("Beam does not accept the options after --") from None
    remote = execution.runner == "flink" and flink.flink_master not in _LOCAL_MASTERS
    if remote and not environment and not endpoint:
        raise UsageError(
            "say where a Flink cluster runs its Python workers: add, after --, --environment_type="
            "EXTERNAL or DOCKER with --environment_config, or LOOPBACK if it is on this machine"
        )
    if execution.detach and not (remote or endpoint):
        raise UsageError(
            "--detach needs a Flink that outlives this command: "
            "add, after --, --job_endpoint or --flink_master"
        )
    environment = environment or "LOOPBACK"
    loopback = environment == "LOOPBACK"
    _check_workers(loopback=loopback, detach=execution.detach, local_outputs=local_outputs)
    label = re.sub(r"[^a-z0-9]+", "-", source.lower())[-40:].strip("-")
    name = name or f"beam-moments-{label}-{uuid.uuid4().hex[:6]}"
    runner = "PortableRunner" if endpoint else f"{execution.runner.title()}Runner"
    defaults = [f"--runner={runner}", f"--environment_type={environment}", f"--job_name={name}"]
    defaults += ["--job_server_timeout=20"] if endpoint else []
    defaults += ["--streaming"] if live else []
    named = {argument.lstrip("-").partition("=")[0] for argument in execution.beam_args}
    if execution.runner == "flink" and live:
        defaults += _recovery_defaults(named, endless=endless)
    api = _connect(rest_url(flink), name, endpoint, detach=execution.detach) if remote else None
    if remote and not endpoint and not named & {"flink_version", "flink_job_server_jar"}:
        defaults += _version_defaults(api)
    options = PipelineOptions([*defaults, *execution.beam_args])
    return Target(options, name, live, loopback, max(flink.parallelism, 1), endpoint, api)


def _check_workers(*, loopback: bool, detach: bool, local_outputs: bool) -> None:
    if detach and loopback:
        raise UsageError(
            "--detach needs workers that outlive this command, and LOOPBACK ones live in it: "
            "add, after --, --environment_type=EXTERNAL or DOCKER with --environment_config"
        )
    if local_outputs and not loopback:
        raise UsageError(
            "workers in other processes cannot reach this terminal, its files or its page: "
            "use --output kafka:TOPIC alone, and follow that topic with the dashboard command"
        )


def _recovery_defaults(named: set[str], *, endless: bool) -> list[str]:
    if not endless:
        # A job cannot both end with its input and take checkpoints up to that end, so it goes
        # without. Flink then restarts nothing unless it is told to.
        return ["--number_of_execution_retries=3"]
    defaults = ["--checkpointing_interval=5000"]
    # Beam's switches cannot be turned off, so if the user gives the first, neither is added here.
    retain = ["externalized_checkpoints_enabled", "retain_externalized_checkpoints_on_cancellation"]
    return defaults + [f"--{switch}" for switch in retain if retain[0] not in named]


def rest_url(flink: FlinkRunnerOptions) -> str:
    """The address at which Beam will look for Flink."""
    master = flink.flink_master.strip()
    try:
        url = urlsplit(master if "://" in master else f"http://{master}")
        # A job server adds Flink's usual port, whatever the scheme. An uber jar is sent from here.
        if url.port is None and not flink.flink_submit_uber_jar:
            url = url._replace(netloc=f"{url.netloc}:8081")
    except ValueError as error:
        raise UsageError(f"--flink_master needs HOST, HOST:PORT or a URL: {error}") from None
    return str(url.geturl())


def _connect(master: str, job_name: str, endpoint: str | None, *, detach: bool) -> FlinkApi | None:
    try:
        return FlinkApi(master, job_name)
    except NoAnswerError as error:
        # Beam may get through where this command cannot: from another host, or with a keystore.
        refused = isinstance(error.reason, ConnectionRefusedError)
        if endpoint and detach and refused:
            raise RunError(
                f"{error}. Nothing was submitted.\nIf only the job server can reach Flink, give "
                "that address to the job server, and leave out --flink_master."
            ) from None
        if not endpoint and (detach or refused or isinstance(error.reason, socket.gaierror)):
            raise RunError(f"{error}. Check --flink_master. Nothing was submitted.") from None
        _log.warning("%s. This command can neither check on the job nor cancel it there.", error)
        return None


def _version_defaults(api: FlinkApi | None) -> list[str]:
    """Returns the cluster's version as an option, or Beam would fetch the newest job server."""
    known = FlinkRunnerOptions.PUBLISHED_FLINK_VERSIONS
    remedy = "add, after --, --flink_version=VERSION or --flink_job_server_jar=PATH"
    version = re.match(r"\d+\.\d+", api.version if api else "")
    if version is None:
        _log.warning(
            "Flink's version is unknown, so Beam assumes %s. For another, %s", known[-1], remedy
        )
        return []
    if version[0] not in known:
        raise UsageError(
            f"the cluster runs Flink {version[0]}, and this Beam has job servers only for "
            f"{', '.join(known)}. To try one, {remedy}"
        )
    return [f"--flink_version={version[0]}"]
