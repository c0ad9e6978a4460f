import os
import pty
import signal
import subprocess
import sys

import pytest

WAITS = """
import signal, sys
from beam_moments.pipelines.terminal.stopping import on_hangup, stop_on_signals
# Otherwise this is inherited from whatever started the tests.
signal.signal(signal.SIGHUP, signal.SIG_IGN if sys.argv[1] == "nohup" else signal.SIG_DFL)
with stop_on_signals() as stop, on_hangup(lambda: print("hangup", flush=True)):
    print("ready", flush=True)
    while not stop.wait(0.05):
        pass
"""


@pytest.mark.parametrize(
    ("started", "closed", "status"),
    [("plainly", False, 0), ("plainly", True, 128 + signal.SIGHUP), ("nohup", True, 0)],
)
def test_sighup_ends_a_process_only_if_its_terminal_has_closed(started, closed, status):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", WAITS, started]
    with subprocess.Popen(command, stdin=theirs, stdout=subprocess.PIPE, text=True) as process:
        os.close(theirs)
        assert process.stdout.readline() == "ready\n"
        if closed:
            os.close(ours)
        process.send_signal(signal.SIGHUP)
        answer = process.stdout.readline()
        if answer:
            process.terminate()
    if not closed:
        os.close(ours)
    assert (answer, process.returncode) == ("" if status else "hangup\n", status)
