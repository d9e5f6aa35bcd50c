"""Find the input in one record of a user's file."""

import re
from typing import Any

# A text, the name of an audio file, or a chat's messages.
Input = str | list[dict[str, Any]]

# JSON can spell these, and tokenizers refuse them or stop at them.
_UNUSABLE = re.compile("[\x00\ud800-\udfff]")
_MESSAGES = "messages must be a list of objects, each with text under 'role' and 'content'"


class InputError(ValueError):
    def __init__(self, place: str, problem: object) -> None:
        super().__init__(f"{place}: {problem}")


def from_record(record: Any, field: str) -> Input:
    """record: a string, messages, or an object with one of them. A blank text gives ""."""
    given = record
    if isinstance(record, dict):
        given = record.get("messages") if record.get(field) is None else record[field]
    if isinstance(given, str):
        return _usable(given) if given.strip() else ""
    if not isinstance(given, list):
        raise ValueError(f"expected a string, or an object with 'messages' or a string under {field!r} (see --field)")
    if not given:
        raise ValueError(_MESSAGES)
    return [_message(message) for message in given]


def _message(message: Any) -> dict[str, Any]:
    if not (isinstance(message, dict) and isinstance(message.get("role"), str)):
        raise ValueError(_MESSAGES)
    content = message.get("content")
    if isinstance(content, list):
        content = "".join(map(_text_of_part, content))
    if not isinstance(content, str):
        raise ValueError(_MESSAGES)
    return message | {"content": _usable(content)}


def _text_of_part(part: Any) -> str:
    if not (isinstance(part, dict) and part.get("type") == "text" and isinstance(part.get("text"), str)):
        raise ValueError("only text can be read: each part of a message needs the type 'text' and a 'text' string")
    return str(part["text"])


def _usable(text: str) -> str:
    if _UNUSABLE.search(text):
        raise ValueError("it has an escape for a NUL character, or for half of a surrogate pair")
    return text
