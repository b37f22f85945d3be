"""The codes that programs write for a terminal, and that mean nothing in a web page."""

ESCAPE_CODE = "|".join(
    [
        r"\x1b\[[0-9;:?]*[A-Za-z]",  # Colours and movements of the cursor.
        r"\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)",  # Links, as GCC writes them, and window titles.
        r"\x1b[()][0AB]",  # Character sets. `tput sgr0` writes one of these.
    ]
)
"""A regular expression for one code."""
