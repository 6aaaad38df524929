"""From an expression's text to its tree. Polars sees only text that has passed through here."""

import datetime
import re
from typing import Any, NamedTuple

import sqlglot
from sqlglot import exp

from earmark._base.errors import did_you_mean
from earmark._formulas.tree import (
    COLUMN,
    CONSTANT,
    FUNCTIONS,
    OPERATORS,
    SHIFTED_DATE,
    BadFormula,
    Node,
)

# No comments, escapes or other quotes: the two parsers might disagree on where those end.
_TOKEN = re.compile(
    r"""(?P<text>'(?:[^']|'')*')
    | (?P<quoted>"(?:[^"]|"")*")
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w{]))
    | (?P<word>(?:\w|\{action\})+)(?P<call>\s*\()?
    | (?P<sign><=|>=|<>|!=|==|\|\||::|-(?!-)|/(?!\*)|[+*%()<>=,])
    | \s+""",
    re.VERBOSE,
)
_ISO_DATE = re.compile(r"'\d{4}-\d\d-\d\d'")
_BEFORE_A_BRACKET = {"and", "between", "case", "else", "from", "in", "not", "or", "then", "when"}
_SPECIAL_FUNCTIONS = {"cast", "try_cast", "extract", "decimal", "numeric", "varchar"}
_OF_MANY_ROWS = {"avg", "count", "max", "mean", "median", "min", "rank", "row_number", "sum"}
_ONE_ROW = "a formula sees one row, and no other row or table"
_HINTS = {
    "^": "write power(x, 2)",
    "'": "it has no closing quote",
    '"': "it has no closing quote",
    "{": "only {action} may stand in braces",
}
_OURS = "earmark_"  # before a function's name, so that sqlglot leaves the call as it is written
_MOST_TOKENS = 5000  # far beyond a formula that a person writes
_CONTEXT = 30  # characters that a message shows before a fault


class Parsed(NamedTuple):
    sql: str  # for Polars
    tree: Node


def parse(text: str) -> Parsed:
    tokens = _tokens(text)
    if not 0 < len(tokens) <= _MOST_TOKENS:
        raise BadFormula("it is too long" if tokens else "it is empty")
    with_plain_calls = (
        _OURS + token if token.endswith("(") and token[:-1] in FUNCTIONS else token
        for token in tokens
    )
    try:
        tree = _tree(sqlglot.parse_one(" ".join(with_plain_calls)))
    except sqlglot.ParseError as error:
        raise BadFormula(_where_it_breaks(error)) from None
    return Parsed(" ".join(tokens), tree)


def _tokens(text: str) -> list[str]:
    tokens: list[str] = []
    position = 0
    while position < len(text):
        if not (token := _TOKEN.match(text, position)):
            hint = f"; {_HINTS[text[position]]}" if text[position] in _HINTS else ""
            raise BadFormula(f"it cannot be read from `{text[position:]}` on{hint}")
        position = token.end()
        follows_date = bool(tokens) and tokens[-1].lower() == "date"
        if token["word"]:
            tokens.append(_word(token["word"], is_called=bool(token["call"])))
        elif _ISO_DATE.fullmatch(token[0]) and not follows_date:
            tokens += ["DATE", token[0]]
        elif token[0].strip():
            tokens.append(token[0])
    return tokens


def _word(word: str, is_called: bool) -> str:
    name = word.lower()
    if name == "select":
        raise BadFormula(f"`{word}` is not allowed: {_ONE_ROW}")
    if not is_called:
        needs_quotes = "{action}" in word or word[0].isdigit()
        return f'"{word}"' if needs_quotes else word
    if name in _OF_MANY_ROWS:
        instead = "; for two values, use greatest or least" if name in ("max", "min") else ""
        raise BadFormula(f"`{word}` is not allowed: {_ONE_ROW}{instead}")
    if name not in FUNCTIONS and name not in _BEFORE_A_BRACKET | _SPECIAL_FUNCTIONS:
        raise BadFormula(f"there is no function {word!r}; {did_you_mean(name, FUNCTIONS)}")
    return f"{name}("


def _where_it_breaks(error: sqlglot.ParseError) -> str:
    if not error.errors:
        return "it cannot be read"
    fault = error.errors[0]
    before = f"{fault['start_context']}{fault['highlight']}".replace(_OURS, "")[-_CONTEXT:]
    is_expecting = fault["description"].startswith(("Expecting", "Expected"))
    why = f": {fault['description'].lower()}" if is_expecting else ""
    return f"it breaks off at the end of `{before.strip()}`{why}"


def _tree(node: Any) -> Node:
    match node:
        case None | exp.Null():
            return Node(CONSTANT)
        case exp.Boolean():
            return Node(CONSTANT, value=node.this)
        case exp.Literal():
            return Node(CONSTANT, value=node.this if node.is_string else float(node.this))
        case exp.Column():
            return Node(COLUMN, value=node.name)
        case exp.Paren():
            return _tree(node.this)
        case exp.Anonymous() if node.name.removeprefix(_OURS) in FUNCTIONS:
            return _applied(node.name.removeprefix(_OURS), *node.expressions)
        case exp.Case():
            return _case(node)
        case exp.Cast():
            return _cast(node)
        case exp.Add() | exp.Sub() if isinstance(node.expression, exp.Interval):
            return _applied(SHIFTED_DATE, node.this)
        case exp.Extract():
            return _applied(node.key, node.expression)
        case _ if node.key in OPERATORS:
            applied = _applied(node.key, *node.iter_expressions())
            return Node("not", (applied,)) if node.args.get("negate") else applied
        case exp.Alias():
            raise BadFormula(
                f"an operator is missing before `{node.alias}`; if a column's name has spaces, "
                "put it in double quotes"
            )
    raise BadFormula(f"`{node.sql().replace(_OURS.upper(), '')}` is not allowed: {_ONE_ROW}")


def _applied(operation: str, *arguments: exp.Expression) -> Node:
    return Node(operation, tuple(map(_tree, arguments)))


def _case(case: exp.Case) -> Node:
    branches = []
    for branch in case.args["ifs"]:
        test = _tree(branch.this) if case.this is None else _applied("eq", case.this, branch.this)
        branches += [test, _tree(branch.args["true"])]
    return Node("if", (*branches, _tree(case.args.get("default"))))


def _cast(cast: exp.Cast) -> Node:
    if cast.to.is_type("date") and cast.this.is_string:
        try:
            return Node(CONSTANT, value=datetime.date.fromisoformat(cast.this.name))
        except ValueError:
            raise BadFormula(f"{cast.this.name!r} is not a date like '2027-03-31'") from None
    operations = {
        "as date": cast.to.is_type("date"),
        "as yes or no": cast.to.is_type("boolean"),
        "as text": cast.to.is_type(*exp.DataType.TEXT_TYPES),
        "as number": cast.to.is_type(*exp.DataType.NUMERIC_TYPES),
    }
    for operation, fits in operations.items():
        if fits:
            return _applied(operation, cast.this)
    raise BadFormula(f"nothing can be cast to {cast.to.sql()}; use DOUBLE, TEXT, DATE or BOOLEAN")
