import codecs
import io

import pytest

from beam_moments.pipelines.files import lines
from beam_moments.pipelines.files.streams import ByteStream


@pytest.fixture
def every_cut(monkeypatch):
    """The blocks of some bytes, for each size of block."""

    def blocks(content, encoding=None):
        for size in range(1, len(content) + 1):
            monkeypatch.setattr(lines, "BLOCK_BYTES", size)
            yield list(lines.blocks_of(ByteStream(io.BytesIO(content), "f"), encoding))

    return blocks


@pytest.mark.parametrize(
    ("content", "encoding", "text"),
    [
        (b"a\r\nb\r\n\r\nc\rd\r\r\n\ne\r", None, "a\nb\n\nc\nd\n\n\ne\n"),
        # Half of a character gives an empty piece between the CR and the LF.
        ("a\r\n😀\r\nb".encode("utf-16"), None, "a\n😀\nb\n"),
        ("日\r\n本\n".encode("shift_jis"), "shift_jis", "日\n本\n"),
        ("\ufeffé\n\ufeffb\nc\ufeff\n".encode(), None, "é\nb\nc\ufeff\n"),
        (b"a\x1a\nb\n\x1a", None, "a\x1a\nb\n"),
    ],
)
def test_text_is_the_same_wherever_a_block_ends(every_cut, content, encoding, text):
    for blocks in every_cut(content, encoding):
        assert b"".join(block.text for block in blocks).decode() == text
        assert all(block.text.endswith(b"\n") for block in blocks)
        assert sum(block.lines for block in blocks) == text.count("\n")


def test_half_a_character_at_the_end_is_marked(every_cut):
    for blocks in every_cut(codecs.BOM_UTF16_LE + b"a\0\n\0b"):
        assert "--encoding" in lines.unreadable(blocks[-1].text)


def test_a_legacy_byte_is_placed_on_its_line_in_any_block(every_cut):
    for blocks in every_cut(b"a\r\n\xc3\xa9\r\nb\xe9\r\n"):
        (warning,) = (block.warning for block in blocks if block.warning)
        assert warning.startswith("f, line 3:")


@pytest.mark.parametrize("end", [b"\nb\n", b""])
@pytest.mark.parametrize(
    ("line", "kept"),
    [
        (b"x" * 20, b"x" * 20),
        (b"x" * 21, lines.TOO_LONG),
        (b'"' + b"x" * 40 + b'"', lines.TOO_LONG),
        (b'"' + b"x" * 40 + b'""', lines.TOO_LONG + b'"'),
    ],
)
def test_a_line_past_the_limit_leaves_a_mark(every_cut, monkeypatch, line, kept, end):
    monkeypatch.setattr(lines, "MAX_RECORD_BYTES", 20)
    # A block is never larger than the limit.
    for blocks in list(every_cut(b"a\n" + line + end))[:20]:
        assert b"".join(block.text for block in blocks) == b"a\n" + kept + (end or b"\n")
