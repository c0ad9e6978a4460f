"""What weeks of stored history cost: a restart, the page's ranges, and writing beside them."""

import json
import os
import re
import shutil
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import cycle, islice
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.server import serve
from beam_moments.pipelines.stored.history import History
from beam_moments.transforms.rows.row import Row
from benchmarks.speed.results import agree
from benchmarks.speed.state_folders import MINUTE, NOW, WEEK, Shape, build, row_of
from tests import cli
from tests.pipelines.dashboard.sample_rows import fetch

HEADER = (
    "| History | File | Restart | Slowest view | Writing a window | The same beside two clients "
    "| Longest write as the file fills |\n|---|--:|--:|---|--:|--:|--:|"
)
SHAPES = (
    Shape("a week of 100 topics"),
    Shape("ten weeks of 100 topics", weeks=10),
    Shape("a week of 1,000 topics", topics=1000),
    Shape("a week of 100 topics of 12 groups", groups=12),
    Shape("a week of one topic of 48 groups", topics=1, groups=48),
    Shape("a week of one topic of 1,000 groups", topics=1, groups=1000),
    Shape("ten weeks of one topic with 25,000 gaps", topics=1, weeks=10, sparse=True),
    Shape("a week of 100 topics, first opened from version 1", version_1=True),
)


def measure(rounds: int, shapes: Sequence[Shape] = SHAPES) -> Iterator[str]:
    """Yields a line of the table for each shape."""
    for shape in shapes:
        with tempfile.TemporaryDirectory() as scratch:
            built, state = f"{scratch}/built", f"{scratch}/state"
            build(shape, built)
            size = Path(built, "history.sqlite").stat().st_size
            runs = [_restart(shape, _fresh(built, state)) for _ in range(rounds)]
            times = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
            restart, slowest = times.pop("restart"), max(times, key=times.__getitem__)
            writes = [_writes(shape, _fresh(built, state), clients) for clients in (0, 2)]
            cells = [
                shape.name,
                f"{size >> 20} MiB",
                f"{restart:.2f} s",
                f"{times[slowest]:.2f} s, {slowest}",
                *(f"{statistics.median(each):.3f} s ({max(each):.2f})" for each in writes),
                f"{max(_writes_when_full(shape, _fresh(built, state))):.2f} s",
            ]
        yield f"| {' | '.join(cells)} |"


def _fresh(built: str, state: str) -> str:
    """Copies the folder. It is synced, or the first commit would pay for that."""
    shutil.rmtree(state, ignore_errors=True)
    shutil.copytree(built, state)
    for path in Path(state).iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())
    return state


def _restart(shape: Shape, state: str) -> dict[str, float]:
    """Returns the seconds until the command's first answer, and then those of each view."""
    began = time.perf_counter()
    Path(state, "rows.jsonl").touch()
    with cli.Running("dashboard", f"{state}/rows.jsonl", "--state", state, "--port", 0) as running:
        url = running.wait_for(lambda: re.search(r"Dashboard: (\S+)\n", running.stderr))[1]
        first = _ask(url, {})
        times = {"restart": time.perf_counter() - began}
        agree(
            "the sources", len(first["overview"]["lines"]) if first["several"] else 1, shape.topics
        )
        for name, query in _views(shape).items():
            began = time.perf_counter()
            found = _ask(url, query)
            times[name] = time.perf_counter() - began
            if query:
                _check(shape, query, found)
    return times


def _views(shape: Shape) -> dict[str, dict[str, Any]]:
    source, group = shape.places[len(shape.places) // 2]
    place = {"source": source} | ({"group": group} if group else {})
    # Every 1,024th window is kept longest.
    old = next(number for number in shape.numbers if number % 1024 == 0)
    queries = {
        "all": {"from": shape.first * MINUTE},
        "an hour": {"range": 60 * MINUTE},
        "a day": {"range": 1440 * MINUTE},
        "a week": {"range": WEEK * MINUTE},
        "a zoom": {"from": old * MINUTE, "to": (old + 1024) * MINUTE},
        "an old window": {"window": old * MINUTE},
    }
    return {"the overview": {}} | {name: place | query for name, query in queries.items()}


def _ask(url: str, query: dict[str, Any]) -> Any:
    return json.loads(_fetch(url, query))


def _fetch(url: str, query: dict[str, Any]) -> str:
    status, text = fetch(f"{url}page/view?{urlencode(query)}")
    if status != 200:
        raise SystemExit(f"the page answered {status}: {text}")
    return text


def _check(shape: Shape, query: dict[str, Any], found: Any) -> None:
    """Compares the window and the charts with the rows that were made."""
    shown = query.get("window", (NOW - 1) * MINUTE) // MINUTE
    agree("the window's records", found["window"]["row"]["records"], row_of(shown).records)
    points, numbers = found["charts"]["points"], shape.numbers
    since, until = points[0]["start"] // MINUTE, points[-1]["end"] // MINUTE
    low, high = (found["range"][edge] // MINUTE for edge in ("from", "to"))
    made = [row_of(number).records for number in numbers if since <= number < until]
    # Version 1 kept no trace of the windows that it dropped.
    agree("the windows", sum(p["windows"] for p in points), len(made), 0.02 * shape.version_1)
    if not shape.version_1:
        left_out = [n for n in numbers if low <= n < high and not since <= n < until]
        agree("the windows left out", len(left_out), 0)
        agree("the fewest records", min(p["values"]["records"][0] for p in points), min(made))
        agree("the most records", max(p["values"]["records"][1] for p in points), max(made))
        absent = set(range(max(low, numbers[0]), min(high, NOW))).difference(numbers)
        gaps = found["charts"]["gap_length"] // MINUTE - max(high - NOW, 0)
        agree("the gaps", gaps, len(absent))


def _writes(shape: Shape, state: str, clients: int) -> list[float]:
    """Returns the seconds to judge and store each window, while clients ask for all history."""
    stop, whole = threading.Event(), _views(shape)["all"]

    def keep_asking(url: str, client: int) -> None:
        for source in islice(cycle(dict(shape.places)), client, None, clients):
            if stop.is_set():
                return
            _fetch(url, whole | {"source": source})

    with (
        open_alerts(state=state) as alerts,
        serve(board := Board(alerts=alerts), "127.0.0.1") as url,
        ThreadPoolExecutor() as pool,
    ):
        asking = [pool.submit(keep_asking, url, client) for client in range(clients)]
        try:
            times = _timed(shape, board.add, pause=0.03 * bool(clients))
        finally:
            stop.set()
        for each in asking:
            each.result()
    return times


def _writes_when_full(shape: Shape, state: str) -> list[float]:
    """Returns the seconds to store each window in a file that has just reached its limit."""
    with closing(History(state, Path(state, "history.sqlite").stat().st_size)) as history:
        return _timed(shape, history.add)


def _timed(shape: Shape, add: Callable[[list[Row]], None], pause: float = 0) -> list[float]:
    """Goes on until every stream has been thinned, which comes sooner where there are many rows."""
    times = []
    for number in range(NOW, NOW + (16 if len(shape.places) >= 1000 else 65)):
        rows = shape.window(number)
        time.sleep(pause)
        began = time.perf_counter()
        add(rows)
        times.append(time.perf_counter() - began)
    return times
