"""A proxy with one route over several backends, and the order in which they were asked."""

from dataclasses import replace

from ..support import wire
from ..support.backend import Reply, refusal
from ..support.client import post, request
from ..support.wire import Answer

OK = Answer("Fine")
FRAMES = wire.frames("chat", Answer("One word at a time, and no more"))
DOWN = refusal(503, "Down")
BILLED = refusal(502, "Bad gateway")
BLOCKED = refusal(400, "Content Exists Risk")
TOO_LONG = refusal(400, "The prompt is too long")
CUT = Reply(FRAMES[:3], ending="close")


def after(seconds, reply=None, dialect="chat"):
    return replace(reply or Reply([wire.stream(dialect, OK)]), delay=seconds)


def keys(count, name="a"):
    return f"upstreams.{name}.keys = {[f'key-{n}' for n in range(1, count + 1)]}"


def waiting(status, message, seconds):
    return refusal(status, message, [("retry-after", str(seconds))])


class Scene:
    """The backends are named a, b, c and so on. "a2" in a trail is a, asked with its second key."""

    def __init__(self):
        self.url = ""
        self.backends = {}
        self._asked = []

    @classmethod
    async def start(cls, lab, scripts, *settings, hedge=None, to=None):
        scene, lines = cls(), list(settings)
        for name, script in zip("abcdefghi", scripts, strict=False):
            backend = scene.backends[name] = await lab.backend()
            scene.play(name, *script if isinstance(script, list) else [script])
            lines.append(f'upstreams.{name}.url = "{backend.url}"')
        lines += ["[[routes]]", f"to = {to or list(scene.backends)}"]
        lines += [f"hedge_seconds = {hedge}"] if hedge else []
        scene.url = await lab.configured("\n".join(lines))
        return scene

    def play(self, name, *script):
        def noted(reply):
            def answer(seen):
                self._asked.append(name + seen.key.removeprefix("key-"))
                return reply

            return answer

        self.backends[name].play(*map(noted, script))

    @property
    def trail(self):
        """Of the latest `ask`."""
        return " ".join(self._asked)

    async def ask(self, dialect="chat", **fields):
        self._asked.clear()
        return await post(self.url, dialect, **fields)

    async def status(self, name="a"):
        return (await request(self.url, "GET", "/status")).json["upstreams"][name]

    async def key_states(self, name="a"):
        found = (await self.status(name))["keys"]
        return [(key["state"], key.get("returns_in_seconds")) for key in found]
