"""Write the small simulated store that later releases must still open.

    python -m tests.storage.make_fixture

Run it once for each new format, and never again for one that has been released.
"""

import json
import tempfile
import zipfile
from datetime import timedelta
from pathlib import Path

from storage.store import FORMAT
from tests.campaign.site import HISTORY_BEGINS, Site, run

KEPT = ("store.json", "samples", "extracts", "conflicts", "index", "results", "loops")


def build(folder):
    tuned, waiting = Site(folder).write_loop(), Site(folder, "FIC-102").write_loop()
    later = (HISTORY_BEGINS + timedelta(seconds=5)).isoformat()
    (folder / "corrected.csv").write_text(
        f"Tag,Time,Value\nFIC-101.PV,{later},99\nFIC-101.PV,2025-03-01T00:00Z,No Data\n"
        "FIC-101.SP,2025-03-01T00:00Z,39\n"
    )
    run(*tuned.words("ingest", tuned.history(), folder / "corrected.csv"))
    run(*waiting.words("ingest", waiting.history()))
    for site in (tuned, waiting):
        run(*site.words("tune", "--tester", "offline"))
    for request, decision in ((1, "reject"), (2, "approve")):
        run(*tuned.words("answer", decision, "--request", request, "--name", "Shift operator"))
        run(*tuned.words("tune", "--tester", "offline"))
    run(*tuned.words("record", tuned.export(tuned.campaign.pending.proposal.tuning)))
    assert (
        json.loads(run(*tuned.words("tune", "--tester", "offline", "--json")).stdout)["status"]
        == "tuned"
    )
    run(*tuned.words("analyze"))
    files = [p for name in KEPT for p in (tuned.store / name, *(tuned.store / name).rglob("*"))]
    return [tuned.loop_file, waiting.loop_file, *(p for p in files if "cache" not in p.parts)]


def main():
    target = Path(__file__).with_name(f"format-{FORMAT}.zip")
    with (
        tempfile.TemporaryDirectory() as name,
        zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        folder = Path(name).resolve()
        for path in sorted(filter(Path.is_file, build(folder))):
            data = path.read_bytes()
            if path.suffix == ".jsonl":  # which name the loop file by its whole path
                data = data.replace(json.dumps(str(folder))[1:-1].encode(), b"site")
            archive.writestr(path.relative_to(folder).as_posix(), data)


if __name__ == "__main__":
    main()
