"""End a reply before its stop string, as OpenAI's protocol has it. transformers' server includes the string."""

import json
from collections.abc import AsyncIterable, AsyncIterator
from typing import Any

_DATA = "data: "


class StopFilter:
    """Takes a reply's text piece by piece, and holds back an ending that may be the start of a stop string."""

    def __init__(self, stops: list[str]) -> None:
        self._stops = stops
        self._held = ""
        self.has_stopped = False

    def feed(self, piece: str, is_last: bool) -> str:
        """Returns the text that may be sent now."""
        if self.has_stopped:
            return ""
        text = self._held + piece
        if starts := [text.index(stop) for stop in self._stops if stop in text]:
            self.has_stopped = True
            return text[: min(starts)]
        open_ends = (size for stop in self._stops for size in range(1, len(stop)) if text.endswith(stop[:size]))
        end = len(text) - (0 if is_last else max(open_ends, default=0))
        self._held = text[end:]
        return text[:end]


def filtered(reply: dict[str, Any], stops: StopFilter) -> dict[str, Any]:
    """reply: a completion or a chat completion, or one chunk of either. It is changed in place."""
    for choice in reply.get("choices", ()):
        owner, key = (choice, "text") if "text" in choice else (choice.get("message") or choice["delta"], "content")
        is_last = choice.get("finish_reason") is not None
        text = stops.feed(owner.get(key) or "", is_last)
        if text or owner.get(key):
            owner[key] = text
        if stops.has_stopped and choice.get("finish_reason") == "length":
            choice["finish_reason"] = "stop"
    return reply


async def filtered_events(stream: AsyncIterable[str], stops: StopFilter) -> AsyncIterator[str]:
    """Each part of `stream` is one or more whole server-sent events."""
    try:
        async for part in stream:
            for event in filter(None, part.split("\n\n")):
                if event.startswith(_DATA + "{"):
                    event = _DATA + json.dumps(filtered(json.loads(event.removeprefix(_DATA)), stops))
                yield event + "\n\n"
    finally:
        # Closing the server's own generator is what cancels a request whose client has left.
        await stream.aclose()  # type: ignore[attr-defined]
