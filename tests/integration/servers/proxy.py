"""A loopback proxy in front of a broker, which delays, fails, damages or downgrades its answers.

It reads only the flexible versions of Kafka's protocol, which every recent client speaks.
"""

import math
import socket
import struct
import threading
from collections import Counter
from contextlib import suppress

PRODUCE, FETCH, LIST_OFFSETS, METADATA, API_VERSIONS, DESCRIBE_CONFIGS = 0, 1, 2, 3, 18, 32


class Proxy:
    def __init__(self, port, broker_port):
        self.brokers = f"127.0.0.1:{port}"
        # By API: the requests seen, the seconds that an answer waits, the highest version offered.
        self.requests, self.delays, self.versions = Counter(), {}, {}
        # Whether to change a byte in the last record of each partition that a Fetch returns.
        self.corrupts = False
        # As Kafka 3.6 and 3.7: batches below this offset take so many seconds to read, and are left
        # out if the Fetch does not wait that long.
        self.tiered = 0, 0
        self._failures, self._sockets, self._closed = {}, [], threading.Event()
        self._broker = "127.0.0.1", broker_port
        self._listener = socket.create_server(("127.0.0.1", port))
        _spawn(self._accept)

    def fail(self, api, code, times=math.inf):
        """Answers the next Produce, Fetch or ListOffsets requests with this error code."""
        self._failures[api] = code, times

    def heal(self):
        self.delays, self.versions, self.corrupts, self._failures = {}, {}, False, {}

    def close(self):
        self._closed.set()
        _hang_up(self._listener, *self._sockets)

    def _accept(self):
        while True:
            client, _ = self._listener.accept()
            try:
                broker = socket.create_connection(self._broker)
            except OSError:
                client.close()
                continue
            self._sockets += [client, broker]
            asked = {}
            _spawn(_relay, client, broker, self._request, asked)
            _spawn(_relay, broker, client, self._answer, asked)

    def _request(self, frame, asked):
        api, version, number = struct.unpack_from(">hhi", frame)
        self.requests[api] += 1
        code, times = self._failures.get(api, (0, 0))
        asked[number] = api, version, code if times else 0, api == FETCH and _wait(frame, version)
        if times:
            self._failures[api] = code, times - 1
            if api == PRODUCE:
                # The broker refuses a batch with a wrong checksum, so nothing is written.
                frame[-4] ^= 0xFF

    def _answer(self, frame, asked):
        api, version, code, wait = asked.pop(struct.unpack_from(">i", frame)[0])
        self._closed.wait(self.delays.get(api, 0))
        if api == API_VERSIONS:
            _cap_versions(_Walk(frame), self.versions)
        elif code or (api == FETCH and self.corrupts):
            for error_at, _, records in _partitions(_Walk(frame), api, version):
                if code:
                    struct.pack_into(">h", frame, error_at, code)
                elif records:
                    frame[records.stop - 2] ^= 0x01
        elif api == FETCH and self.tiered[0]:
            self._read_remotely(frame, version, wait)

    def _read_remotely(self, frame, version, wait):
        below, seconds = self.tiered
        remote = [
            slice(size_at, records.stop)
            for _, size_at, records in _partitions(_Walk(frame), FETCH, version)
            if records and struct.unpack_from(">q", frame, records.start)[0] < below
        ]
        self._closed.wait(min(seconds, wait) if remote else 0)
        for place in reversed(remote) if wait < seconds else ():
            frame[place] = b"\x01"


class _Walk:
    """A position in an answer, at first just after its correlation id."""

    def __init__(self, frame):
        self.frame, self.at = frame, 4

    def skip(self, count):
        self.at += count

    def varint(self):
        value = shift = 0
        while True:
            byte = self.frame[self.at]
            self.at, value, shift = self.at + 1, value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                return value

    def skip_bytes(self):
        """Returns how many there were."""
        count = max(self.varint() - 1, 0)
        self.skip(count)
        return count

    def skip_tags(self):
        for _ in range(self.varint()):
            self.varint()
            self.skip(self.varint())

    def structs(self):
        for _ in range(self.varint() - 1):
            yield
            self.skip_tags()


def _cap_versions(walk, versions):
    refused = any(walk.frame[4:6])
    walk.skip(2)
    for _ in () if refused else walk.structs():
        api, _, highest = struct.unpack_from(">hhh", walk.frame, walk.at)
        struct.pack_into(">h", walk.frame, walk.at + 4, min(highest, versions.get(api, highest)))
        walk.skip(6)


def _wait(fetch, version):
    """The seconds for which a Fetch request lets the broker wait."""
    after_header = 11 + struct.unpack_from(">h", fetch, 8)[0]
    return struct.unpack_from(">i", fetch, after_header + 4 * (version < 15))[0] / 1000


def _partitions(walk, api, version):
    """For each partition in an answer: where its error code, its records' size and they are."""
    walk.skip_tags()
    walk.skip({PRODUCE: 0, FETCH: 10, LIST_OFFSETS: 4}[api])
    for _ in walk.structs():
        if version >= 13:
            walk.skip(16)
        else:
            walk.skip_bytes()
        for _ in walk.structs():
            error_at, size_at, size = walk.at + 4, None, 0
            walk.skip(26 if api == LIST_OFFSETS else 30)
            if api == PRODUCE:
                for _ in walk.structs():
                    walk.skip(4)
                    walk.skip_bytes()
                walk.skip_bytes()
            elif api == FETCH:
                for _ in walk.structs():
                    walk.skip(16)
                walk.skip(4)
                size_at, size = walk.at, walk.skip_bytes()
            yield error_at, size_at, range(walk.at - size, walk.at)


def _relay(source, target, change, asked):
    try:
        with source.makefile("rb") as stream:
            while len(header := stream.read(4)) == 4:
                frame = bytearray(stream.read(size := int.from_bytes(header)))
                if len(frame) < size:
                    break
                change(frame, asked)
                target.sendall(len(frame).to_bytes(4) + frame)
    finally:
        _hang_up(source, target)


def _hang_up(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()


def _spawn(work, *arguments):
    def until_hung_up():
        with suppress(OSError):
            work(*arguments)

    threading.Thread(target=until_hung_up, daemon=True).start()
