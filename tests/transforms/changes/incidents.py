"""Rows with planted incidents, and the means to compare DetectChanges with the command."""

import json

from beam_moments.transforms.rows.row import to_millis
from tests.pipelines.in_process import command
from tests.transforms.changes.traffic import MINUTE, accounts, hot, story

# The field, group and kind of each change in `planted`.
PLANTED = {
    ("account", "fr", "hot_key"),
    ("account", "de", "silent"),
    ("account", "it", "silent"),
    ("page", "fr", "flood"),
    ("page", "de", "surge"),
}


def nothing(_):
    return {}


def planted(length=MINUTE):
    """Returns 40 windows in order. One silence and the surge last to the end."""
    stories = [
        ("account", "fr", hot, range(14, 18)),
        ("account", "de", nothing, range(20, 26)),
        ("account", "it", nothing, range(33, 40)),
        ("page", "fr", lambda at: accounts(at, keys=400), range(25, 30)),
        ("page", "de", lambda at: accounts(at, records=3000), range(36, 40)),
    ]
    rows = [
        row
        for field, group, incident, during in stories
        for row in story(incident, during, 40, length, field=field, group=group)
    ]
    return sorted(rows, key=end_of)


def end_of(row):
    return to_millis(row.window_end)


def as_dict(row):
    return json.loads(row.to_json())


def by_command(capfd, folder, dicts, *options):
    """Returns what `changes --json` prints for these rows, in the order of `last_words`."""
    path = folder / "rows.jsonl"
    path.write_text("".join(json.dumps(each) + "\n" for each in dicts))
    return sorted(command(capfd, "changes", path, "--json", *options).rows, key=identity)


def identity(change):
    return [change[name] or "" for name in ("raised_at", "source", "field", "group", "kind")]


def last_words(events):
    """Returns each change as it last stood, having checked that it was raised once, and first."""
    raised = [identity(each) for each in events if not each["end"]]
    latest = {str(identity(each)): each for each in sorted(events, key=lambda e: bool(e["end"]))}
    assert sorted(raised) == sorted(map(identity, latest.values()))
    assert len(events) == len(raised) + sum(bool(each["end"]) for each in latest.values())
    return sorted(latest.values(), key=identity)
