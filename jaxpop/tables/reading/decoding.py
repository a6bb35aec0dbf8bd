"""From a file's bytes to its text."""

import codecs
import re

from jaxpop.errors import InputError
from jaxpop.messages import counted, flag, quoted

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    b"MATLAB 5": "a MATLAB file",
    b"RDX2\n": "an R data file",
    b"RDX3\n": "an R data file",
    b"X\n\0\0\0": "an R data file",
    b"{\\rtf": "rich text",
}
_SAMPLE = 65_536
_CURE = "Save the table as CSV, xlsx or npy, or load it in Python and pass the data frame."


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"The file is {what}. {_CURE}")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = encoding or marked or _unmarked_wide_encoding(data)
    if encoding is None:
        _refuse_binary(data)
    text = _decode_as(data, encoding) if encoding else _decode_unmarked(data, notes)
    return clean(text, notes)


def clean(text: str, notes: list[str]) -> str:
    """Text with one kind of line end, and without marks and padding that are not content."""
    if nuls := text.count("\0"):
        notes.append(f"Ignored {counted(nuls, 'NUL byte')} in the file.")
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<(!doctype|html|\?xml|table))', text[:200], re.I):
        raise InputError(f"The file is JSON, HTML or XML, not a plain table. {_CURE}")
    # Python's csv writer leaves CR CR LF on Windows.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _refuse_binary(data: bytes) -> None:
    sample = data[:_SAMPLE]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]", sample)) > max(2, len(sample) / 100):
        raise InputError(f"The file is binary, not a table of text. {_CURE}")


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """Digits in UTF-16 and UTF-32 leave NUL bytes at regular places."""
    sample = data[:4096]
    if len(sample) < 8:
        return None
    nul = tuple(sample[start::4].count(0) > len(sample) / 8 for start in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return patterns.get(nul)


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        problem = f"There is no encoding {quoted(encoding)}"
    except UnicodeDecodeError as error:
        problem = f"The file is not valid {encoding} at byte {error.start:,}"
    raise InputError(f"{problem}. Name the right one with {flag('encoding', 'cp1252')}, say.")


def _decode_unmarked(data: bytes, notes: list[str]) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    # Code pages agree on digits and separators, so a wrong guess can spoil only names.
    lenient = data.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", lenient))
    if len(re.findall("[^\x00-\x7f]", lenient)) >= 2 * strays or data.startswith(codecs.BOM_UTF8):
        used = f"UTF-8, with {counted(strays, 'stray byte')} as cp1252"
        text = re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
            lenient,
        )
    else:
        used = _guess_code_page(data)
        text = data.decode(used, "replace")
    notes.append(
        f"The file is not plain UTF-8 and was read as {used}. "
        f"If names look wrong, set {flag('encoding', ...)}."
    )
    return text


def _guess_code_page(data: bytes) -> str:
    lines = [line for line in data[: 64 * _SAMPLE].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:500])
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    # Western accents stand alone among ASCII letters. Detectors do badly on so little evidence.
    if sum(runs) <= 1.5 * len(runs):
        return "cp1252"
    from charset_normalizer import from_bytes

    common = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "big5"]
    best = from_bytes(sample, cp_isolation=common).best()
    return best.encoding if best else "cp1252"
