"""Supervises a child process whose crash or hang must harm nothing.

Messages are pickled both ways. The child ends when its parent does, however that goes.
"""

import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NoReturn


class Child:
    """Runs a module that calls `serve`. No call waits longer than it is told to."""

    def __init__(self, module: str) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            # In a session of its own, so that Ctrl-C reaches the parent alone. Solvers print.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # A frozen child blocks whoever is half-way through a message, so threads do the talking.
        self._threads = [
            threading.Thread(target=f, daemon=True) for f in (self._talk, self._listen)
        ]
        for thread in self._threads:
            thread.start()

    def send(self, message: Any) -> None:
        self._outbox.put(message)

    def receive(self, seconds: float) -> Any:
        """Raises `TimeoutError` if nothing comes, and `EOFError` if the child has ended."""
        try:
            message = self._inbox.get(timeout=seconds)
        except queue.Empty:
            raise TimeoutError from None
        if message is EOFError:
            self._inbox.put(message)
            raise EOFError(f"ended with status {self._process.wait()}")
        return message

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._outbox.put(EOFError)
        for thread in self._threads:
            thread.join()
        self._pipe.close()

    def _talk(self) -> None:
        with suppress(OSError):
            while (message := self._outbox.get()) is not EOFError:
                self._pipe.send(message)

    def _listen(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                self._inbox.put(self._pipe.recv())
        self._inbox.put(EOFError)


def serve(
    on_message: Callable[[Any], None], work: Callable[[Callable[[Any], None]], None]
) -> NoReturn:
    """The child's side. `on_message` runs beside `work`, which is given the way to reply."""
    pipe = Connection(int(sys.argv[1]))

    def listen() -> None:
        try:
            while True:
                on_message(pipe.recv())
        finally:
            os._exit(0)

    def reply(message: Any) -> None:
        try:
            pipe.send(message)
        except ConnectionError:  # the parent is gone, and `listen` has not yet noticed
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    work(reply)
    os._exit(0)
