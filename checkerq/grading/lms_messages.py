"""The `msg` of a grade. If the LMS cannot parse it as XML or HTML, it discards the whole grade."""

import re

_EMPTY = "<span></span>"
_REFUSED_CHARACTER = re.compile(r"[\x01-\x08\x0b\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00\x0c\x7f-\x9f]|" + _REFUSED_CHARACTER.pattern)
_REFERENCE = re.compile(r"&#(?:[xX]([0-9A-Fa-f]+)|([0-9]+));?")
# The LMS may show nothing, or fail, if a message starts otherwise, as with "</div>" or "<?xml".
_SAFE_OPENING = re.compile(r'\s*(?:[^<\s]|<(?:div|p|pre|span)(?: [\w-]+="[^"]*")*>)')
_DECLARED_ENCODING = re.compile(r"<\?xml[^>]*encoding")
_COMMENT = re.compile(r"<[!?]|</[^A-Za-z]")
"""What starts a comment in HTML. A form feed is refused there, and accepted in text."""

_NAME_END = r"(?![^\t\n\f\r />])"
_REST_OF_TAG = r"""(?>(?:[^>=]+|=\s*(?:"[^"]*"?|'[^']*'?|[^\s>]*))*)"""
_OUT_OF_PLACE = "html|head|body|frame|frameset|caption|col|colgroup|tbody|td|tfoot|th|thead|tr"
_NO_CONTENT = re.compile(
    # An HTML parser drops NUL, a doctype, most end tags, tags that are out of place,
    rf"(?>(?:\0|</>|<!doctype[^>]*>?|</(?!(?:p|br){_NAME_END})[a-z]{_REST_OF_TAG}>"
    rf"|<(?:{_OUT_OF_PLACE}){_NAME_END}{_REST_OF_TAG}>)*)"
    # and a last tag that is not finished.
    rf"(?:</?[a-z]{_REST_OF_TAG})?",
    re.IGNORECASE | re.ASCII,
)


def is_readable(message: str) -> bool:
    """Whether the LMS accepts a grade with this message."""
    referred = "".join(map(_character, _REFERENCE.finditer(message)))
    return not (
        _REFUSED_CHARACTER.search(message + referred)
        or "\f" in referred
        or ("\f" in message and _COMMENT.search(message))
        or _DECLARED_ENCODING.match(message)
        or _NO_CONTENT.fullmatch(message)
    )


def repaired(message: str) -> str:
    """The message without colour codes and control characters, in a form that the LMS reads."""
    shown = _REFERENCE.sub(_harmless_reference, _CONTROL.sub("", message))
    return shown if _SAFE_OPENING.match(shown) else _EMPTY + shown


def _character(reference: re.Match[str]) -> str:
    digits, base = (reference[1], 16) if reference[1] else (reference[2], 10)
    digits = digits.lstrip("0") or "0"
    code = int(digits, base) if len(digits) <= 8 else 0
    return chr(code) if code <= 0x10FFFF and not 0xD800 <= code <= 0xDFFF else "\0"


def _harmless_reference(reference: re.Match[str]) -> str:
    return "\ufffd" if _CONTROL.match(_character(reference)) else reference[0]
