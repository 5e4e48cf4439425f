"""On the path of a served store under test: SIGKILL processes as a flow run is about to write.

Each file in $FAULTS is a fault, fired once and in order. It holds a moment, the kind of the
journal's last record, and the victims. The moment "append" is before a journal write; "rename" is
before a write to the store, and so, for a kind that has just been written, right after that.
"""

import json
import os
import signal
import sys
from pathlib import Path


def fire(event, arguments):
    if event == "os.rename":
        moment = "rename"
    elif event == "open" and str(arguments[0]).endswith(".jsonl") and "+" in str(arguments[1]):
        moment = "append"
    else:
        return
    folder = Path(os.environ["FAULTS"])
    if not (faults := sorted(folder.iterdir())):
        return
    (journal,) = folder.parent.glob("store/loops/*/journal/*.jsonl")
    last = json.loads(journal.read_bytes().splitlines()[-1])["kind"]
    when, kind, *victims = faults[0].read_text().split()
    if (when, kind) != (moment, last):
        return
    import psutil

    runner = psutil.Process().parent()
    server = next(p for p in runner.parent().children() if "deployments.server" in p.cmdline())
    processes = {"runner": runner, "server": server, "command": runner.parent()}
    faults[0].unlink()
    for name in victims:
        os.kill(os.getpid() if name == "flow" else processes[name].pid, signal.SIGKILL)


if "FAULTS" in os.environ and "prefect.engine" in sys.orig_argv:
    sys.addaudithook(fire)
