"""On PYTHONPATH, this takes from feedersafe's code whatever Python on Windows lacks.

It lists what Windows has, so a POSIX call that nobody thought of is missing too. Libraries keep
everything: they have their own ways on Windows, which cannot be run here.
"""

import builtins
import os
import signal
import sys
import types
import warnings

PACKAGES = {
    *("aggregator_server", "broker", "device", "feedersafe", "feedersafe_cli"),
    *("operator_server", "simulator"),
}
ABSENT_MODULES = {"curses", "fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios"}
ON_WINDOWS = {
    os: """DirEntry EX_OK F_OK O_APPEND O_CREAT O_EXCL O_RDONLY O_RDWR O_TRUNC O_WRONLY PathLike
        R_OK SEEK_CUR SEEK_END SEEK_SET W_OK X_OK _exit abort access chdir chmod close cpu_count
        curdir devnull dup dup2 environ fdopen fsdecode fsencode fspath fstat fsync ftruncate
        get_terminal_size getcwd getenv getpid getppid isatty kill linesep link listdir lseek lstat
        makedirs mkdir name open pardir path pathsep pipe process_cpu_count read readlink remove
        rename replace rmdir scandir sep stat stat_result strerror times truncate umask unlink
        urandom utime walk write""",
    signal: """Handlers NSIG SIGABRT SIGFPE SIGILL SIGINT SIGSEGV SIGTERM SIG_DFL SIG_IGN Signals
        default_int_handler getsignal raise_signal set_wakeup_fd signal strsignal valid_signals""",
}
POSIX_OPTIONS = ("pass_fds", "preexec_fn", "process_group", "user", "group")


def is_ours(frame):
    return frame.f_globals.get("__name__", "").partition(".")[0] in PACKAGES


def lacks(module, name):
    return not name.startswith("__") and name not in ON_WINDOWS[module].split()


class WindowsModule(types.ModuleType):
    def __getattribute__(self, name):
        if is_ours(sys._getframe(1)) and lacks(self, name):
            raise AttributeError(f"Windows has no {self.__name__}.{name}")
        return super().__getattribute__(name)


def import_as_on_windows(name, *arguments, real=builtins.__import__, **options):
    if name in ABSENT_MODULES and is_ours(sys._getframe(1)):
        raise ModuleNotFoundError(f"Windows has no module {name}", name=name)
    return real(name, *arguments, **options)


def refuse(owner, name, fails=lambda *arguments, **options: True):
    """Make a function that Windows has fail for the arguments for which it fails there."""
    real = getattr(owner, name)

    def restricted(*arguments, **options):
        caller = sys._getframe(1)
        while caller.f_globals.get("__name__") == "subprocess":
            caller = caller.f_back
        if is_ours(caller) and fails(*arguments, **options):
            raise NotImplementedError(f"Windows cannot do {real.__qualname__} like this")
        return real(*arguments, **options)

    setattr(owner, name, restricted)


def audit(event, arguments):
    if event not in ("open", "os.fork"):
        return
    if event == "os.fork":
        raise OSError("Windows cannot fork")
    path = arguments[0]
    if isinstance(path, str | os.PathLike):
        is_posix = os.fspath(path).startswith(("/dev/", "/proc/", "/sys/"))
        is_posix = is_posix and path != os.devnull
        if is_ours(sys._getframe(1)) and (is_posix or os.path.isdir(path)):  # noqa: PTH112
            raise PermissionError(f"Windows cannot open {path}")


def install():
    import asyncio
    import multiprocessing
    import subprocess

    builtins.__import__ = import_as_on_windows
    for module in ON_WINDOWS:
        module.__class__ = WindowsModule
    refuse(multiprocessing, "get_context", lambda method=None: method in ("fork", "forkserver"))
    refuse(subprocess.Popen, "__init__", lambda *_, **options: any(map(options.get, POSIX_OPTIONS)))
    refuse(asyncio.SelectorEventLoop, "add_signal_handler")
    sys.addaudithook(audit)
    # Windows's default encoding is not UTF-8.
    warnings.filterwarnings("error", category=EncodingWarning, module=f"({'|'.join(PACKAGES)})\\b")


if __name__ == "sitecustomize":
    install()
