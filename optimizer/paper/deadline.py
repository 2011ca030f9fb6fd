"""Holds a solver to its time limit.

On a large program a solver can go for many seconds without looking at its clock, so it runs in a
child process that can be ended. Run as a module, this file is that child.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import IO

from edgefare.optimizer.model.errors import InputError, SolveError
from edgefare.optimizer.paper.solvers import Job, Outcome, Watcher, run_here

# Below this, a solver looks at its clock more often than a child takes to start.
LARGEST_IN_PROCESS = 10_000
POLL_SECONDS = 0.05


def run(job: Job, watch: Watcher) -> Outcome:
    if len(job.matrix.weights) <= LARGEST_IN_PROCESS:
        return run_here(job, watch)
    deadline, state = time.monotonic() + job.seconds, Outcome()
    messages: queue.Queue[Outcome | Exception] = queue.Queue()
    # A session of its own keeps the terminal's Ctrl-C for the parent.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as child:
        talk = threading.Thread(target=_talk, args=(child.stdin, child.stdout, job, messages))
        talk.start()
        try:
            while not (state.finished or watch(state) or time.monotonic() > deadline):
                with suppress(queue.Empty):
                    message = messages.get(timeout=POLL_SECONDS)
                    if isinstance(message, Exception):
                        raise message
                    state = message
        finally:
            child.kill()
            talk.join()
            with suppress(OSError):
                child.communicate()
    return state


def _talk(orders: IO[bytes], replies: IO[bytes], job: Job, messages: queue.Queue) -> None:
    try:
        pickle.dump(job, orders)
        orders.flush()
        while True:
            messages.put(pickle.load(replies))
    except (EOFError, OSError, pickle.UnpicklingError):
        messages.put(SolveError(f"the process running {job.solver} ended without an answer"))


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print
    job = pickle.load(sys.stdin.buffer)
    last = (Outcome.objective, 0.0)

    def send(message: Outcome | Exception) -> None:
        pickle.dump(message, replies)
        replies.flush()

    def watch(state: Outcome) -> bool:
        nonlocal last
        if state.objective != last[0] or time.monotonic() > last[1] + 0.5:
            last = state.objective, time.monotonic()
            send(state)
        return False

    def answer() -> None:
        try:
            send(run_here(job, watch))
        except (InputError, SolveError) as error:
            send(error)
        except Exception as error:
            send(SolveError(f"{job.solver} failed: {error!r}"))

    threading.Thread(target=answer, daemon=True).start()
    sys.stdin.buffer.read()  # returns when the parent has gone, however it went
    os._exit(0)


if __name__ == "__main__":
    _serve()
