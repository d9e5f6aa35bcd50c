import codecs
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_integration.cli._inputs import MAX_LINE_CHARACTERS, LineError, one_line, read_lines

LINES = ["Grüße aus Köln", "", "東京 は\u2028晴れ 🙂", "the last line"]


def read(content, json_lines=False, encoding=None):
    return read_lines(io.BytesIO(content), json_lines, "text", encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("final", [True, False])
def test_a_file_reads_the_same_however_it_was_saved(encoding, newline, final):
    content = (newline.join(LINES) + newline * final).encode(encoding)
    assert list(read(content)) == list(enumerate(LINES, 1))


def test_json_lines_hold_objects_or_strings():
    content = codecs.BOM_UTF8 + b'{"id": 1, "text": "a\\nb"}\r\n\r\n"c"'
    assert list(read(content, json_lines=True)) == [(1, "a\nb"), (2, ""), (3, "c")]


@pytest.mark.parametrize(
    ("bad", "json_lines", "cause"),
    [
        (b"K\xf6ln", False, "--encoding"),
        (b"a\0b", False, "--encoding"),
        (b"x" * (MAX_LINE_CHARACTERS + 1), False, "1,000,000 characters"),
        (b"{text}", True, "not JSON"),
        (b'{"prompt": "a"}', True, "--field"),
        (b'{"text": 3}', True, "--field"),
    ],
    ids=["latin-1", "nul", "long", "json", "field", "number"],
)
def test_a_bad_line_is_named_after_the_good_ones_are_read(bad, json_lines, cause):
    lines = read(b'"one"\n"two"\n' + bad + b'\n"four"\n', json_lines)
    assert [next(lines)[0], next(lines)[0]] == [1, 2]
    with pytest.raises(LineError, match=f"line 3: .*{cause}"):
        next(lines)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["It’s fine.", "Hi\n", "42", "3.14"])
def test_a_short_file_is_read(encoding, text):
    assert list(read(text.encode(encoding))) == [(1, text.removesuffix("\n"))]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
@pytest.mark.parametrize("text", ["Привет мир", "สวัสดี ครับ", "你好"])
def test_other_scripts_are_read(encoding, text):
    assert list(read(text.encode(encoding))) == [(1, text)]


@pytest.mark.parametrize(
    "content",
    ["Привет мир\n".encode("utf-16-le"), "The café is closed.\n".encode("cp1252") * 40, "Cut".encode("utf-16")[:-1]],
)
def test_a_file_that_does_not_show_its_encoding_is_refused(content):
    with pytest.raises(LineError, match="--encoding"):
        list(read(content))


@pytest.mark.parametrize("text", ["\x1b[1mbold\x1b[0m", "a\x01b\x01c\x01d", "the end\x04"])
def test_control_characters_in_utf_8_text_stay(text):
    assert list(read(text.encode())) == [(1, text)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("shift", range(4))
def test_a_long_file_may_have_an_emoji_anywhere(encoding, shift):
    text = "a" * shift + "so 🙂" * 1000
    assert list(read(text.encode(encoding))) == [(1, text)]


def test_json_lines_hold_messages():
    assert list(read(b'{"messages": [{"role": "user", "content": "a"}]}', True)) == [
        (1, [{"role": "user", "content": "a"}])
    ]
    with pytest.raises(LineError, match="'role' and 'content'"):
        list(read(b'{"messages": [{"from": "human"}]}', True))


def test_a_named_encoding_is_used():
    assert list(read(b"K\xf6ln", encoding="cp1252")) == [(1, "Köln")]


def test_an_endless_line_is_refused_without_reading_it_all():
    class Endless(io.RawIOBase):
        served = 0

        def readable(self):
            return True

        def readinto(self, buffer):
            buffer[:] = b"x" * len(buffer)
            Endless.served += len(buffer)
            return len(buffer)

    with pytest.raises(LineError, match="line 1"):
        next(read_lines(Endless(), False, "text", None))
    assert Endless.served < 2 * MAX_LINE_CHARACTERS


@settings(max_examples=200)
@given(st.text("a\\n\n\r\x0b\x85\u2028é"))
def test_a_result_takes_one_line_and_can_be_recovered(text):
    assert len(f"{one_line(text)}.".splitlines()) == 1
    assert one_line(text).encode("ascii", "backslashreplace").decode("unicode_escape") == text
