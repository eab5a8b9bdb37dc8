"""Keeps a robot's own text from becoming a mention, a link or a format in a chat."""

import re
from urllib.parse import quote

MARKUP = re.compile(
    r"""
      [<>|*~`\\]
    | (?<!\w) (?: _+ | :(?=\w) )         # Italics or an emoji, at the start of a word.
    | (?<![a-z0-9]) [@\#]                # A mention or a channel.
    | @ (?=everyone|here|channel)        # Some chats see these even inside a word.
    | :(?=//)                            # A link's scheme.
    | (?<=mailto): | (?<=\btel|\bsms):
    | (?<=\]) \(                         # A Markdown link's target.
    """,
    re.VERBOSE | re.IGNORECASE,
)
# A chat makes a link of `a.bc`, which may be a host's name. A path such as `/a.bc[0]` cannot be.
PATH_OR_DOT = re.compile(
    r"""
      (?P<path> (?<![\w/:.-]) (?a: /\w+ (?: [./-]\w+ | \[\d+\] )* ) )
    | (?<=[^\s\]]) \. (?= [A-Za-z]{2} | [^\x00-\x7f] )
    """,
    re.VERBOSE,
)


def as_text(text: str) -> str:
    """Return `text` with nothing in it that a chat would act on, and otherwise as it is.

    Markup and unprintable characters are percent-encoded. A dot that could be part of a host's name
    gets a zero-width space after it, so that the name reads the same.
    """
    text = MARKUP.sub(lambda found: "".join(f"%{ord(each):02X}" for each in found[0]), text)
    text = "".join(each if each.isprintable() else quote(each) for each in text)
    return PATH_OR_DOT.sub(lambda found: found["path"] or ".\N{ZERO WIDTH SPACE}", text)
