import bz2
import codecs
import csv
import gzip
import io
import json
import lzma

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_integration.cli._inputs import MAX_LINE_CHARACTERS, InputError, format_of, one_line, open_file, read_inputs

LINES = ["Grüße aus Köln", "", "東京 は\u2028晴れ 🙂", "the last line"]


def read(content, format="text", encoding=None):
    return (given for _, given in read_inputs(io.BytesIO(content), format, "text", encoding))


def read_file(path, quoted=None):
    with open_file(str(path)) as source:
        return [given for _, given in read_inputs(source, format_of(str(path)), "text", None, quoted)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("final", [True, False])
def test_a_file_reads_the_same_however_it_was_saved(encoding, newline, final):
    content = (newline.join(LINES) + newline * final).encode(encoding)
    assert list(read(content)) == LINES


def test_json_lines_hold_objects_or_strings():
    content = codecs.BOM_UTF8 + b'{"id": 1, "text": "a\\nb"}\r\n\r\n"c"'
    assert list(read(content, "jsonl")) == ["a\nb", "", "c"]


@pytest.mark.parametrize(
    ("bad", "format", "cause"),
    [
        (b"K\xf6ln", "text", "--encoding"),
        (b"a\0b", "text", "--encoding"),
        (b"x" * (MAX_LINE_CHARACTERS + 1), "text", "1,000,000 characters"),
        (b"{text}", "jsonl", "not JSON"),
        (b'{"prompt": "a"}', "jsonl", "--field"),
        (b'{"text": 3}', "jsonl", "--field"),
    ],
    ids=["latin-1", "nul", "long", "json", "field", "number"],
)
def test_a_bad_line_is_named_after_the_good_ones_are_read(bad, format, cause):
    lines = read(b'"one"\n"two"\n' + bad + b'\n"four"\n', format)
    assert [next(lines).strip('"'), next(lines).strip('"')] == ["one", "two"]
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        next(lines)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["It’s fine.", "Hi\n", "42", "3.14"])
def test_a_short_file_is_read(encoding, text):
    assert list(read(text.encode(encoding))) == [text.removesuffix("\n")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
@pytest.mark.parametrize("text", ["Привет мир", "สวัสดี ครับ", "你好"])
def test_other_scripts_are_read(encoding, text):
    assert list(read(text.encode(encoding))) == [text]


@pytest.mark.parametrize(
    "content",
    ["Привет мир\n".encode("utf-16-le"), "The café is closed.\n".encode("cp1252") * 40, "Cut".encode("utf-16")[:-1]],
)
def test_a_file_that_does_not_show_its_encoding_is_refused(content):
    with pytest.raises(InputError, match="--encoding"):
        list(read(content))


@pytest.mark.parametrize("content", ["Привет".encode("utf-16-le"), b"one\r\n\x1a", b"\x1b[1mbold\x1b[0m"])
def test_control_characters_are_not_text(content):
    with pytest.raises(InputError, match="control character"):
        list(read(content))


def test_json_can_spell_a_control_character():
    assert list(read(b'"\\u001b[1m"', "jsonl")) == ["\x1b[1m"]


@pytest.mark.parametrize(("content", "line"), [(b"one\ntwo\rstill two\n", 2), (b"one\rstill one\r\ntwo\r\n", 1)])
def test_a_stray_carriage_return_is_named(content, line):
    with pytest.raises(InputError, match=f"line {line}: .*carriage return"):
        list(read(content))


def as_table(texts, **dialect):
    table = io.StringIO(newline="")
    csv.writer(table, **dialect).writerows([("id", "text"), *enumerate(texts)])
    return "\ufeff" + table.getvalue()


WRITERS = {
    "a.JSONL": lambda texts: "".join(json.dumps({"text": text}) + "\n" for text in texts),
    "lines.json": lambda texts: "".join(json.dumps({"text": text}) + "\n" for text in texts),
    "records.json": lambda texts: json.dumps([{"text": text} for text in texts], indent=2, ensure_ascii=False),
    "strings.json": json.dumps,
    "a.csv": as_table,
    "semicolons.csv": lambda texts: as_table(texts, delimiter=";"),
    "tabs.csv": lambda texts: as_table(texts, delimiter="\t"),
    "a.tsv": lambda texts: as_table(texts, delimiter="\t"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("suffix", "compress"), [("", bytes), (".gz", gzip.compress), (".bz2", bz2.compress), (".xz", lzma.compress)]
)
def test_the_extension_gives_the_format(name, suffix, compress, tmp_path):
    texts = [*LINES, 'She said, "no".\nThen\tshe left.']
    (path := tmp_path / (name + suffix)).write_bytes(compress(WRITERS[name](texts).encode()))
    assert read_file(path, quoted=True) == texts


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", b"id;words\n1;one\n", "CSV header .'id;words'. has no column 'text'"),
        ("a.csv", b"text\nWell, no\n", "line 2: it has 2 fields"),
        ("a.csv", b'text\n"never closed\n', "not CSV"),
        ("a.json", b'[{"text": "one"}, {"text": 2}]', "record 2: .*--field"),
        ("a.json", b'{"text": "one"}\n{"text"', "record 2.*not JSON"),
        ("a.txt.gz", gzip.compress(b"one\n" * 99)[:-9], "decompressed"),
        ("a.txt.gz", b"plain text", "Not a gzipped file"),
        ("a.parquet", b"PAR1", ".parquet files cannot be read"),
    ],
    ids=["no column", "unquoted", "unclosed", "number", "cut json", "cut gzip", "not gzip", "parquet"],
)
def test_a_file_that_is_not_what_its_name_says_gets_a_message_that_names_the_format(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_file(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("shift", range(4))
def test_a_long_file_may_have_an_emoji_anywhere(encoding, shift):
    text = "a" * shift + "so 🙂" * 1000
    assert list(read(text.encode(encoding))) == [text]


@pytest.mark.parametrize(
    "record",
    [
        {"messages": [{"role": "user", "content": "Hi"}]},
        {"text": None, "messages": [{"role": "user", "content": "Hi"}]},
        {"messages": [{"role": "user", "content": [{"type": "text", "text": "Hi"}]}]},
    ],
)
def test_json_lines_hold_messages(record):
    assert list(read(json.dumps(record).encode(), "jsonl")) == [[{"role": "user", "content": "Hi"}]]


@pytest.mark.parametrize(
    ("message", "cause"),
    [({"from": "human"}, "'role' and 'content'"), ({"role": "user", "content": [{"type": "image"}]}, "only text")],
)
def test_a_message_that_is_not_text_is_refused(message, cause):
    with pytest.raises(InputError, match=cause):
        list(read(json.dumps({"messages": [message]}).encode(), "jsonl"))


def test_a_named_encoding_is_used():
    assert list(read(b"K\xf6ln", encoding="cp1252")) == ["Köln"]


def test_an_endless_line_is_refused_without_reading_it_all():
    class Endless(io.RawIOBase):
        served = 0

        def readable(self):
            return True

        def readinto(self, buffer):
            buffer[:] = b"x" * len(buffer)
            Endless.served += len(buffer)
            return len(buffer)

    with pytest.raises(InputError, match="line 1"):
        next(read_inputs(Endless(), "text", "text", None))
    assert Endless.served < 2 * MAX_LINE_CHARACTERS


@settings(max_examples=200)
@given(st.text("a\\n\n\r\x0b\x85\u2028é"))
def test_a_result_takes_one_line_and_can_be_recovered(text):
    assert len(f"{one_line(text)}.".splitlines()) == 1
    assert one_line(text).encode("ascii", "backslashreplace").decode("unicode_escape") == text


def test_a_header_may_have_other_case_and_spaces_and_a_line_may_be_only_spaces():
    assert list(read(b"ID, TEXT \n1,one\n   \n3,three\n", "csv")) == ["one", "", "three"]
    with pytest.raises(InputError, match="2 columns 'text'"):
        list(read(b"Text,TEXT\none,two\n", "csv"))


def test_a_quote_in_tsv_is_not_guessed_at(tmp_path):
    rows = ['plain, with 5" of rain', '"It opens here', "goes on", 'and closes here."']
    (path := tmp_path / "a.tsv").write_text("\n".join(["text", *rows]))
    with pytest.raises(InputError, match=r"line 3: a field starts with a quote.*--no-quoted.*--quoted"):
        read_file(path)
    assert read_file(path, quoted=False) == rows
    assert read_file(path, quoted=True) == [rows[0], "It opens here\ngoes on\nand closes here."]
