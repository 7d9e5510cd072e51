"""A process of its own for a sweep's points, so that whatever a policy does costs one point."""

import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from typing import IO, Any

from relay_bench.sweeps import jobs
from relay_bench.sweeps.jobs import Done

_ATTEMPTS = 2  # a process may have been killed from outside, through no fault of the point


class Isolated:
    """Runs `jobs.run` in a child, one call at a time. The child never outlives this process."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._closed = False

    def run(self, *arguments: Any) -> Done | str:
        """The result, or what went wrong."""
        status = None
        for _ in range(_ATTEMPTS):
            if self._closed:
                break
            child: Any = self._child or self._start()
            try:
                pickle.dump(pickle.dumps(arguments), child.stdin)
                child.stdin.flush()
                result: Done | str = pickle.load(child.stdout)
                return result
            except (OSError, EOFError, pickle.UnpicklingError):
                child.kill()
                status, self._child = child.wait(), None
        return f"its worker process died (status {status})"

    def restart(self) -> None:
        """The next call gets a new child."""
        if child := self._child:
            child.kill()
            child.wait()
        self._child = None

    def close(self) -> None:
        self._closed = True
        self.restart()

    def _start(self) -> subprocess.Popen[bytes]:
        one_core = {"RELAY_ENV_THREADS": "1", "OMP_NUM_THREADS": "1"}
        quiet = {"RELAY_ENV_PROGRESS": "0"}  # the terminal's line is the sweep's
        code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as i; i.serve()"
        self._child = subprocess.Popen(
            [sys.executable, "-c", code, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | one_core | quiet,
            # Ctrl-C then reaches only the sweep, and a signal to the child's group no one else.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # on Windows
        )
        return self._child


def serve() -> None:
    """The child's loop. The pipes move to private places, so a policy may print and read."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    warnings.filterwarnings("ignore", "trace ")  # the sweep said it when it read its plan
    warnings.filterwarnings("ignore", "the intervals of")  # it says this once, at the end
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    while True:
        request = waiting.get()
        try:
            answer: Done | str = jobs.run(*pickle.loads(request))
        except BaseException as error:  # a user's policy can raise anything, SystemExit too
            answer = " ".join(f"{type(error).__name__}: {error}".split())
        sys.stdout.flush()
        pickle.dump(answer, answers)
        answers.flush()


def _listen(requests: IO[bytes], waiting: queue.SimpleQueue[bytes]) -> None:
    try:
        while True:
            waiting.put(pickle.load(requests))
    finally:
        os._exit(1)  # the parent has gone
