"""Scripts that run in a fork, which saves importing Lightning."""

import atexit
import os
import signal
import time
import traceback
from contextlib import suppress

import torch


class Forked:
    """Stands for `subprocess.Popen` on a script whose body is ``main``, which ends as in an interpreter of its own."""

    def __init__(self, main, environment):
        self.returncode, self.pid = None, os.fork()
        if self.pid == 0:
            status = 1
            try:
                atexit._clear()
                os.environ.clear()
                os.environ.update(environment)
                torch.cuda._is_in_bad_fork = lambda: False
                main()
                status = 0
            except SystemExit as stop:
                status = stop.code or 0
            except BaseException:
                traceback.print_exc()
            finally:
                atexit._run_exitfuncs()
                os._exit(status)

    def poll(self):
        with suppress(ChildProcessError):  # another thread was first
            if self.returncode is None and (found := os.waitpid(self.pid, os.WNOHANG))[0]:
                self.returncode = os.waitstatus_to_exitcode(found[1])
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()
