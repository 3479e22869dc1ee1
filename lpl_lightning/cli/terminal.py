"""Output that any encoding can carry. Windows writes redirected output in a code page that has no λ."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "lpl_lightning.spell_out"


def never_fail_on_encoding() -> None:
    """Make the standard streams spell out or escape what their encoding lacks."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if name.startswith("GREEK SMALL LETTER"):
        spelt = name.split()[-1].lower()
    elif name.startswith("GREEK CAPITAL LETTER"):
        spelt = name.split()[-1].title()
    else:
        spelt = character.encode("ascii", "backslashreplace").decode()
    return spelt, error.start + 1
