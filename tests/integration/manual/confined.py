"""The `beam-moments` of the examples: the real command, kept to the test's own servers.

It sees the options after the shell and the config file have had their say. `localhost:9092` becomes
the test's broker, and a page is served on a free port of loopback. Any other server is refused.
"""

import os
import sys
from dataclasses import replace

from beam_moments.pipelines import cli
from beam_moments.pipelines.settings.config_file import build_options
from beam_moments.pipelines.settings.kafka_file import read_settings

REFUSED = "this example names a server that is not the test's own"


def confined(command, *given):
    options, brokers = build_options(command, *given), os.environ["EXAMPLE_BROKERS"]
    settings = read_settings(options.kafka_file) if options.kafka_file else {}
    settings |= dict(pair.partition("=")[::2] for pair in options.kafka)
    named = {options.brokers, *map(settings.get, ("bootstrap.servers", "metadata.broker.list"))}
    receivers = {url.removeprefix("slack+") for url in options.rules.all_receivers}
    if (
        named - {None, "localhost:9092"}
        or receivers - {os.environ["EXAMPLE_RECEIVER"]}
        or any("://" in value or name.endswith("_cb") for name, value in settings.items())
        or options.schema_registry
        or options.runner != "direct"
    ):
        sys.exit(REFUSED)
    if options.kafka_access.given:
        options = replace(options, brokers=brokers)
    # Every watch gets a page, by which the test sees that it works.
    if command in ("watch", "dashboard", "demo"):
        options = replace(options, host="127.0.0.1", port=0)
    return options


if __name__ == "__main__":
    cli.build_options = confined
    cli.main()
