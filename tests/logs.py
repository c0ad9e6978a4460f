"""Access logs and CloudTrail files, with the records that they were written from."""

import json
from datetime import UTC, datetime, timedelta, timezone

START = datetime(2025, 3, 21, 8, tzinfo=UTC)
_ZONE = timezone(timedelta(hours=2))


def requests(count, start=START):
    """One a second. `ts` is in epoch milliseconds."""
    return [
        {
            "ip": f"2001:db8::{n % 5:x}" if n % 7 == 0 else f"203.0.113.{n * n % 31}",
            "user": f"u{n % 3}" if n % 4 == 0 else None,
            "method": "GET" if n % 5 else "POST",
            "path": f"/items/{n % 11}?q=é",
            "status": "200" if n % 9 else "404",
            "bytes": n % 13 * 100,
            "referer": f"https://example.com/{n % 2}" if n % 3 else None,
            "agent": f"Mozilla/5.0 (X11; Linux) Gecko/{n % 6}",
            "ts": int(start.timestamp() + n) * 1000,
        }
        for n in range(count)
    ]


def access_line(request):
    ip, user, method, path, status, size, referer, agent, _ = (
        each or "-" for each in request.values()
    )
    time = datetime.fromtimestamp(request["ts"] / 1000, _ZONE).strftime("%d/%b/%Y:%H:%M:%S %z")
    return (
        f'{ip} - {user} [{time}] "{method} {path} HTTP/1.1" {status} {size} "{referer}" "{agent}"'
    )


def access_log(records):
    return "".join(access_line(each) + "\n" for each in records)


def events(count, start=START):
    """One every 7 seconds."""
    return [
        {
            "name": f"Get{n * n % 17}",
            "who": {"arn": f"arn:{n % 5}"},
            "region": "eu" if n % 3 else "us",
            "size": n % 10,
            "tags": [f"t{n % 2}", f"t{n % 7}"],
            "ts": int(start.timestamp() + 7 * n) * 1000,
        }
        for n in range(count)
    ]


def batched(records):
    """Documents of 0, 1, 2 and so on of the records."""
    documents, start = [], 0
    while start < len(records):
        documents.append({"Records": records[start : start + len(documents)]})
        start += len(documents) - 1
    return documents


def json_lines(documents):
    return "".join(json.dumps(each) + "\n" for each in documents)
