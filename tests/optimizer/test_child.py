import subprocess
import sys
from multiprocessing import Pipe

# Its listener is busy with a message, and so cannot notice that the parent is gone.
ORPHAN = """
import threading
from edgefare.optimizer.child import serve

def work(reply):
    while True:
        reply("a plan")

serve(lambda _: threading.Event().wait(), work)
"""


def test_a_child_that_answers_a_dead_parent_ends_without_a_word():
    ours, theirs = Pipe()
    ours.send("a job")
    ours.close()
    with theirs:
        command = [sys.executable, "-c", ORPHAN, str(theirs.fileno())]
        ended = subprocess.run(command, pass_fds=[theirs.fileno()], capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, b"")
