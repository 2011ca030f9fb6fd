"""The FinOps Foundation's own validator."""

import re
import subprocess

from tests.live.servers.processes import built

# It fails on correct files.
FAULTY_RULES = {"InvoiceId-C-004-C"}


def broken_rules(file):
    """It ends with status 0 either way, and finds its rules only from its own folder."""
    home = next(built("focus").glob("lib/python3.12/site-packages"))
    command = [built("focus/bin/focus-validator"), "--data-file", file, "--block-download"]
    done = subprocess.run(
        [*command, "--validate-version", "1.2"],
        cwd=home,
        capture_output=True,
        text=True,
        timeout=300,
    )
    verdicts = re.findall(r"(\S+): (PASS|FAIL)", done.stdout)
    assert len(verdicts) > 100, done.stdout + done.stderr
    return {rule for rule, verdict in verdicts if verdict == "FAIL"} - FAULTY_RULES
