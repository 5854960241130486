"""End a worker process with its parent, even a parent that was killed outright."""

import multiprocessing
import os
import threading
import time

# Windows delivers Ctrl-C only between waits, so none is longer than this.
WAIT_SECONDS = 0.5


def end_with(parent: int) -> None:
    def is_alive() -> bool:
        if os.name == "posix":
            return os.getppid() == parent
        # Windows never gives an orphan another parent.
        import psutil

        return psutil.pid_exists(parent)

    def watch() -> None:
        while is_alive():
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def may_start_processes() -> bool:
    """A worker of `multiprocessing.Pool` may not."""
    return not multiprocessing.current_process().daemon
