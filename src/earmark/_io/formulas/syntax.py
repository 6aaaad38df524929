"""Define the SQL dialect of formulas, and read it with sqlglot."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, ClassVar

import sqlglot
from sqlglot import Token, TokenType, exp, parser, tokens

from earmark._io.formulas import limits
from earmark._io.formulas.tree import ACTION, FormulaError

ONE_ROW = "a formula sees one row, and no other row or table"

# Only these keywords and operators are reserved. Any other word of SQL may name a column.
_KEYWORDS = {
    *("AND", "OR", "NOT", "IN", "BETWEEN", "LIKE", "ILIKE", "IS", "DISTINCT", "FROM", "AS"),
    *("CASE", "WHEN", "THEN", "ELSE", "END"),
    *("NULL", "TRUE", "FALSE", "INTERVAL", "ISNULL", "NOTNULL"),
    *("<=", ">=", "<>", "!=", "==", "||", "::"),
}
_SIGNS = set("+-*/%()<>=,.")
_HINTS = {"^": "; write power(x, 2)", "{": "; only {action} may stand in braces"}
_CONTEXT_CHARACTERS = 30  # A message shows this many characters beside an error.
# sqlglot's parser needs fewer stack frames than this for each level of nesting.
_FRAMES_PER_LEVEL = 40

_recursion_limit_lock = threading.Lock()


class FormulaDialect(sqlglot.Dialect):
    """The `FormulaDialect` has PostgreSQL's precedence, and rewrites no function call."""

    IDENTIFIERS_CAN_START_WITH_DIGIT = True

    class Tokenizer(tokens.Tokenizer):
        COMMENTS: ClassVar[list[Any]] = []
        # The braces are left out, so that {action} is a part of a name.
        SINGLE_TOKENS: ClassVar = {
            sign: token_type
            for sign, token_type in tokens.Tokenizer.SINGLE_TOKENS.items()
            if sign not in "{}"
        }
        KEYWORDS: ClassVar = {
            word: token_type
            for word, token_type in tokens.Tokenizer.KEYWORDS.items()
            if word in _KEYWORDS or token_type in parser.Parser.TYPE_TOKENS
        }

    class Parser(parser.Parser):
        IS_PREDICATE_PRECEDENCE = parser.IsPredicatePrecedence.LOW
        FUNCTIONS: ClassVar[dict[str, Any]] = {}
        FUNCTION_PARSERS: ClassVar = {
            name: parser.Parser.FUNCTION_PARSERS[name] for name in ("CAST", "TRY_CAST", "EXTRACT")
        }
        NO_PAREN_FUNCTION_PARSERS: ClassVar = {
            "CASE": parser.Parser.NO_PAREN_FUNCTION_PARSERS["CASE"]
        }


def read_sql(text: str) -> exp.Expr:
    """Parse one expression. Call it within `deep_stack`."""
    dialect = FormulaDialect()
    try:
        words = dialect.tokenize(text)
        _refuse_unknown_tokens(words, text)
        _refuse_bad_neighbours(words, text)
        _refuse_deep_brackets(words)
        [expression] = dialect.parser().parse(words, text)
    except sqlglot.TokenError:
        raise FormulaError("it has no closing quote") from None
    except sqlglot.ParseError as error:
        raise FormulaError(_where_it_breaks(error)) from None
    assert expression is not None
    return expression


@contextmanager
def deep_stack() -> Iterator[None]:
    """Raise the recursion limit to fit the deepest allowed formula, and refuse a deeper one."""
    with _recursion_limit_lock:
        old_limit = sys.getrecursionlimit()
        sys.setrecursionlimit(old_limit + _FRAMES_PER_LEVEL * limits.DEPTH)
        try:
            yield
        except RecursionError:
            raise too_deep() from None
        finally:
            sys.setrecursionlimit(old_limit)


def too_deep() -> FormulaError:
    return FormulaError(
        f"it is nested too deeply, past the limit of {limits.DEPTH} levels; split it into several"
    )


def _refuse_unknown_tokens(words: list[Token], text: str) -> None:
    if not words:
        raise FormulaError("it is empty")
    for word in words:
        if word.token_type in (TokenType.STRING, TokenType.IDENTIFIER):
            continue
        if word.text.lower() == "select":
            raise FormulaError(f"`{word.text}` is not allowed: {ONE_ROW}")
        is_name = word.text.replace(ACTION, "_").replace(" ", "_").isidentifier()
        if not (is_name or word.text[0].isdigit() or word.text in _SIGNS | _KEYWORDS):
            hint = _HINTS.get("{" if "{" in word.text else word.text, "")
            raise FormulaError(f"{_unreadable(text, word)}{hint}")


def _refuse_bad_neighbours(words: list[Token], text: str) -> None:
    """Refuse comments, stray commas and calls of a type's name.

    sqlglot would ignore a stray comma, and can be very slow on nested calls of types.
    """
    for before, word in pairwise(words):
        both = text[before.start] + text[word.start]
        is_comment = both == "--" and before.end + 1 == word.start
        if is_comment or both in (",,", "(,", ",)"):
            raise FormulaError(_unreadable(text, before))
    for before, word, after in zip([words[0], *words], words, words[1:], strict=False):
        is_type = word.token_type in FormulaDialect.Parser.TYPE_TOKENS
        is_cast = before.token_type in (TokenType.ALIAS, TokenType.DCOLON)
        if is_type and not is_cast and after.token_type == TokenType.L_PAREN:
            raise FormulaError(f"there is no function {word.text!r}; write CAST(x AS {word.text})")


def _refuse_deep_brackets(words: list[Token]) -> None:
    depth = 0
    for word in words:
        depth += word.token_type in (TokenType.L_PAREN, TokenType.CASE)
        depth -= word.token_type in (TokenType.R_PAREN, TokenType.END)
        if depth > limits.DEPTH:
            raise too_deep()


def _unreadable(text: str, word: Token) -> str:
    return f"it cannot be read from `{text[word.start : word.start + _CONTEXT_CHARACTERS]}` on"


def _where_it_breaks(error: sqlglot.ParseError) -> str:
    if not error.errors:
        return "it cannot be read"
    detail = error.errors[0]
    before = f"{detail['start_context']}{detail['highlight']}"[-_CONTEXT_CHARACTERS:]
    is_expecting = detail["description"].startswith(("Expecting", "Expected"))
    why = f": {detail['description'].lower()}" if is_expecting else ""
    return f"it breaks off at the end of `{before.strip()}`{why}"
