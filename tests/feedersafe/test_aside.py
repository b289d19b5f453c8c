"""Each case runs in a fresh process: a test runner's threads would rule out the fork."""

import os
import subprocess
import sys
import textwrap

import pytest

PRELUDE = """
import os, sys, threading, time
import numpy as np
from feedersafe.aside import aside
from feedersafe.errors import InputError
os.sched_getaffinity = lambda _: {0, 1}
parent = os.getpid()
"""


def command(body):
    return [sys.executable, "-c", PRELUDE + textwrap.dedent(body)]


def output(body):
    done = subprocess.run(command(body), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_result_comes_from_another_process_whole_and_writable():
    assert (
        output("""
        arrays = [np.arange(100_001.0), np.ones((301, 301), np.int8).T, np.arange(3), np.zeros(0)]
        with aside(lambda: (os.getpid(), arrays)) as result:
            pid, copies = result()
        print(pid != parent, all(map(np.array_equal, arrays, copies)))
        print(all(each.flags.writeable and each.flags.aligned for each in copies))
        """)
        == ["True"] * 3
    )


def test_users_error_is_raised_here_without_doing_the_work_twice():
    assert output("""
        def work():
            raise InputError(f"elsewhere={os.getpid() != parent}")
        with aside(work) as result:
            try:
                result()
            except InputError as error:
                print(error)
        """) == ["elsewhere=True"]


@pytest.mark.parametrize("ending", ["os.kill(os.getpid(), 9)", "1 / 0", "return lambda: None"])
def test_work_is_done_here_if_the_copy_fails(ending):
    assert output(f"""
        def work():
            if os.getpid() != parent:
                {ending}
            return "here"
        with aside(work) as result:
            print(result())
        """) == ["here"]


def test_process_with_another_thread_does_not_fork():
    assert output("""
        threading.Thread(target=time.sleep, args=[60], daemon=True).start()
        with aside(os.getpid) as result:
            print(result() == parent)
        """) == ["True"]


def test_leaving_early_leaves_no_process_and_no_open_file():
    assert output("""
        before = os.listdir("/proc/self/fd")
        with aside(lambda: time.sleep(600)):
            pass
        print(os.listdir("/proc/self/fd") == before)
        try:
            os.wait()
        except ChildProcessError:
            print("none")
        """) == ["True", "none"]


def test_copy_ends_when_its_parent_is_killed():
    body = """
        with aside(lambda: (print("begun", flush=True), time.sleep(600))) as result:
            result()
        """
    with subprocess.Popen(command(body), stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"begun" + os.linesep.encode()
        process.kill()
        # The pipe closes only once the copy, which shares it, has gone too.
        assert process.communicate(timeout=60)[0] == b""
