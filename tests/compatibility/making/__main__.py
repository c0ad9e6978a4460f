"""Writes samples of what a release stores and offers. It runs under that release only.

`python -m tests.integration.compatibility.released COMMIT` installs it and fills ../samples/COMMIT.
"""

import argparse
import json
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from beam_moments.pipelines.cli import main
from beam_moments.pipelines.demo.embedded import EmbeddedKafka
from tests.compatibility.making import history, interface, pickles, runs, savepoints, sketches
from tests.compatibility.releases import SECOND, since
from tests.topics import Kafka


def command(*arguments):
    try:
        main(list(map(str, arguments)))
    except SystemExit as ended:
        if ended.code:
            raise


parser = argparse.ArgumentParser()
parser.add_argument("release")
parser.add_argument("folder", type=lambda text: Path(text).resolve())
parser.add_argument("--large", action="store_true", help="outgrow sketches of the default sizes")
given, embedded = parser.parse_args(), EmbeddedKafka()
kafka = Kafka(embedded.brokers, lambda name, partitions: embedded.create_topic(name))
with TemporaryDirectory() as scratch, chdir(scratch):
    made = {
        "interface": interface.make(given.release),
        "pickles": pickles.make(given.release),
        "rows": runs.rows(command, given.large),
        "state": runs.state(given.release, kafka, command, given.large),
        "savepoints": savepoints.make(given.release, kafka, command),
        "sketches": sketches.make(given.release, given.large),
    }
    if since(SECOND, given.release):
        made["alerting"] = runs.alerting(given.release, kafka, command)
        made["reports"] = runs.reports(kafka, command)
        made["history"] = history.make()
given.folder.mkdir(exist_ok=True)
for name, content in made.items():
    (given.folder / f"{name}.json").write_text(json.dumps(content, indent=1, sort_keys=True) + "\n")
