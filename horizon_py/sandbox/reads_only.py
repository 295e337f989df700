"""Recognises the simplest validators, which provably change nothing.

Such a validator needs no copies of its arguments, no fresh evaluation and no wiping of globals,
which are most of the cost of a call. The test is a short list of what is allowed, in a source that
is known to compile: one function with plain parameters, whose body reads properties, compares,
names values, branches and returns. It cannot assign, loop, or make an object or a function, so the
only code that it can set off is built in, and it may call only methods that search or test.
Whatever is not recognised takes the general path.

Its text also tells which fields of its arguments it can see, so that no others need be sent.
"""

import re

from horizon_py.sandbox.excerpts import Fields

_NAME = r"[A-Za-z_$][\w$]*+"
_PARAMETERS = rf"\( ?(?:{_NAME}(?: ?, ?{_NAME})*+)? ?\)"
_FUNCTION = re.compile(
    rf"(?P<head>(?:{_PARAMETERS}|{_NAME}) =>|function(?: (?P<name>{_NAME}))? {_PARAMETERS})"
    r" (?P<body>.*)"
)
_DOTS = (".", "?.")
_DECLARATION = re.compile(rf"(?<=[{{;}}] )(?:const|let|var) {_NAME} =(?= )")
_TOKEN = re.compile(
    r"""(?P<blank> [ \t\r\n]+ | //[ -~\t]*+(?=[\r\n]|\Z) | /\*[\s\S]*?\*/ )
      | (?P<literal> '[^'\\\r\n]*' | "[^"\\\r\n]*" | \d+(?:\.\d+)?(?![\w$.]) )
      | [A-Za-z_$][\w$]* | => | [=!]==? | [<>]=?(?![<>!]) | && | \|\| | \?\? | \?\.(?!\d)
      | \+(?!\+) | -(?!-) | \.(?!\.) | [=!?:,;(){}\[\]%]
    """,
    re.ASCII | re.VERBOSE,
)
# Every reserved or contextual word of the language but those that only read or branch.
_FORBIDDEN = re.compile(
    r"=>?|arguments|async|await|break|case|catch|class|const|continue|debugger|default|delete|do"
    r"|enum|eval|export|extends|finally|for|function|import|instanceof|let|new|of|super|switch"
    r"|this|throw|try|using|var|while|with|yield"
)
_HARMLESS_METHODS = re.compile(
    r"endsWith|getTime|hasOwnProperty|includes|indexOf|isArray|isInteger|now|startsWith"
)
_BEFORE_GROUP = re.compile(r"if|else|in|return|typeof|[=!]==?|[<>]=?|&&|\|\||\?\??|[-+!:,;({\[%]")


def reads_only(source: str, function: str) -> bool:
    """`function` is the text of the function that `source` evaluates to."""
    text = " ".join(_words(function))
    match = _FUNCTION.fullmatch(text)
    # Anything else in the source could be code or state for the function to use.
    if match is None or " ".join(_words(source)).rstrip("; ") != text:
        return False
    # A local that is set once changes nothing, and what follows it is an expression.
    earlier = previous = ";"
    for word in _DECLARATION.sub("return", match["body"]).split():
        if _FORBIDDEN.fullmatch(word):
            return False
        if word == "(":
            after_dot = earlier in _DOTS
            if not (_HARMLESS_METHODS if after_dot else _BEFORE_GROUP).fullmatch(previous):
                return False
        # In these places a brace opens a block. Anywhere else it could open an object.
        if word == "{" and previous not in (";", ")", "else"):
            return False
        earlier, previous = previous, word
    return True


def fields_seen(function: str) -> tuple[Fields, ...]:
    """For each parameter of a function that `reads_only`, the fields that it can see."""
    match = _FUNCTION.fullmatch(" ".join(_words(function)))
    if match is None:
        raise ValueError("not a function that only reads")
    parameters = re.findall(_NAME, match["head"].rpartition("(")[2])
    words = [";", *match["body"].split(), ";", ";", ";"]
    seen: dict[str, Fields] = dict.fromkeys(parameters, frozenset())
    for place, word in enumerate(words):
        if words[place - 1] in _DOTS:
            continue
        if word == match["name"]:
            return (None,) * len(parameters)
        if (fields := seen.get(word)) is not None:
            dot, name, following = words[place + 1 : place + 4]
            is_field = dot in _DOTS and re.fullmatch(_NAME, name) and following != "("
            seen[word] = fields | {name} if is_field else None
    return tuple(map(seen.__getitem__, parameters))


def _words(source: str) -> list[str]:
    """The tokens, with `0` for each literal. None at all if one of them is not allowed."""
    words, position = [], 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            return []
        if not match["blank"]:
            words.append("0" if match["literal"] else match[0])
        position = match.end()
    return words
