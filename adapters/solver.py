"""Runs the optimizer: in this process, or in a child whose crash or hang harms nothing."""

import logging
import os
import queue
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from edgefare import optimizer
from edgefare.daemon.ports import Job
from edgefare.optimizer import InputError, Plan, SolveError

log = logging.getLogger(__name__)

START_SECONDS = 600
STOP_SECONDS = 1.0
POLL_SECONDS = 0.02


def solve_job(job: Job, stop: threading.Event | None = None) -> Plan:
    return optimizer.solve(
        job.market,
        job.scheme,
        job.method,
        job.time_limit,
        solver=job.solver,
        previous=job.previous,
        period_hours=job.period_hours,
        pins=job.pins,
        stop=stop,
    )


class InlineSolver:
    def start(self, job: Job) -> Future[Plan]:
        answer: Future[Plan] = Future()
        try:
            answer.set_result(solve_job(job))
        except (InputError, SolveError) as error:
            answer.set_exception(error)
        return answer

    def cancel(self) -> None:
        """A job is over by the time that `start` returns."""


class ProcessSolver:
    """Keeps one child with its kernels loaded, and starts another when that one fails."""

    def __init__(self, grace_seconds: float) -> None:
        """A child is killed when it is `grace_seconds` past a job's time limit."""
        self._grace = grace_seconds
        self._cancelled = threading.Event()
        self._supervisor = ThreadPoolExecutor(1, thread_name_prefix="solver")
        self._spawn()

    def start(self, job: Job) -> Future[Plan]:
        self._cancelled = threading.Event()
        return self._supervisor.submit(self._supervise, job, self._cancelled)

    def cancel(self) -> None:
        self._cancelled.set()

    def close(self) -> None:
        self.cancel()
        self._supervisor.shutdown(cancel_futures=True)
        self._kill()

    def _spawn(self) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            # In a session of its own, so that Ctrl-C reaches the daemon alone.
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._ready = False

    def _kill(self) -> None:
        self._child.kill()
        self._child.wait()
        self._pipe.close()

    def _supervise(self, job: Job, cancelled: threading.Event) -> Plan:
        try:
            self._await_start(cancelled)
            answer = self._ask(job, cancelled)
        except (EOFError, OSError) as error:
            self._kill()
            cause = f"ended with status {self._child.returncode}"
            self._spawn()
            hung = isinstance(error, TimeoutError)
            raise SolveError(f"the solver's process {error if hung else cause}") from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _await_start(self, cancelled: threading.Event) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self._ready and not cancelled.is_set():
            if time.monotonic() > deadline:
                raise TimeoutError("did not start")
            if self._pipe.poll(POLL_SECONDS):
                if news := self._pipe.recv():
                    log.info("%s", news)
                self._ready = not news
        if cancelled.is_set():
            raise SolveError("the job was cancelled")

    def _ask(self, job: Job, cancelled: threading.Event) -> Any:
        deadline, told = time.monotonic() + job.time_limit + self._grace, False
        # Sending blocks on a frozen child once the pipe is full, so it too needs the deadline.
        watchdog = threading.Timer(job.time_limit + self._grace + 1, self._child.kill)
        watchdog.start()
        try:
            self._pipe.send(job)
        finally:
            watchdog.cancel()
        while not self._pipe.poll(POLL_SECONDS):
            if cancelled.is_set() and not told:
                self._pipe.send(None)
                deadline, told = time.monotonic() + STOP_SECONDS, True
            if time.monotonic() > deadline:
                raise TimeoutError("did not answer in time, and was killed")
        return self._pipe.recv()


def _serve(pipe: Connection) -> None:
    """The child: a job gets an answer, and None stops the job in hand."""
    jobs: queue.SimpleQueue[tuple[Job, threading.Event]] = queue.SimpleQueue()

    def listen() -> None:
        stop = threading.Event()
        try:
            while True:
                if job := pipe.recv():
                    stop = threading.Event()
                    jobs.put((job, stop))
                else:
                    stop.set()
        finally:
            os._exit(0)  # The daemon is gone.

    threading.Thread(target=listen, daemon=True).start()
    from edgefare.optimizer.warmup import warm_up

    warm_up(pipe.send)
    pipe.send(None)
    while True:
        try:
            pipe.send(solve_job(*jobs.get()))
        except (InputError, SolveError) as error:
            pipe.send(error)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
