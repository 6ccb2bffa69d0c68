"""A program in a real terminal, as its user sees it."""

import time
from contextlib import contextmanager


class Terminal:
    def __init__(self, desk):
        self._desk = desk

    @property
    def screen(self):
        return self.tmux("capture-pane", "-p", "-J")

    def tmux(self, *arguments):
        socket = self._desk.home.parent / "tmux"
        return self._desk.run("tmux", "-u", "-f", "/dev/null", "-S", socket, *arguments).stdout

    def wait_for(self, text, seconds=40):
        deadline = time.monotonic() + seconds
        while text not in (screen := self.screen):
            assert time.monotonic() < deadline, f"{text!r} never came:\n{screen.rstrip()}"
            time.sleep(0.1)
        return screen

    def press(self, key):
        self.tmux("send-keys", key)
        time.sleep(0.3)  # keys in quick succession are taken for a paste

    def enter(self, line):
        self.tmux("send-keys", "-l", line)
        self.wait_for(line)
        time.sleep(0.3)
        self.press("Enter")


@contextmanager
def opened(desk, *command):
    desk.environment |= {"LANG": "C.UTF-8"}
    terminal = Terminal(desk)
    held = "sh", "-c", '"$@"; echo "exit code $?"; read line', "sh"
    terminal.tmux("new-session", "-d", "-x", "160", "-y", "60", *held, *command)
    try:
        yield terminal
    finally:
        terminal.tmux("kill-server")
